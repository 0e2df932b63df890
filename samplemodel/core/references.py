"""The works that a description of an analysis may cite."""

from typing import NamedTuple


class Reference(NamedTuple):
    """A work as it is cited in the text, and as it stands in the list of references."""

    short: str
    full: str

    def __str__(self) -> str:
        return f"({self.short})"


SAMPLE_MODEL = Reference(
    "Pfeffermann, Moura and Silva, 2006",
    "Pfeffermann, D., Moura, F. A. S. and Silva, P. L. N. (2006). Multi-level modelling under informative sampling. "
    "*Biometrika*, 93, 943–959.",
)
WEIGHTING = Reference(
    "Pfeffermann et al., 1998",
    "Pfeffermann, D., Skinner, C. J., Holmes, D. J., Goldstein, H. and Rasbash, J. (1998). Weighting for unequal "
    "selection probabilities in multilevel models. *Journal of the Royal Statistical Society, Series B*, 60, 23–40.",
)
PSEUDO_LIKELIHOOD = Reference(
    "Rabe-Hesketh and Skrondal, 2006",
    "Rabe-Hesketh, S. and Skrondal, A. (2006). Multilevel modelling of complex survey data. *Journal of the Royal "
    "Statistical Society, Series A*, 169, 805–827.",
)
EMPIRICAL_LIKELIHOOD = Reference(
    "Oğuz-Alper and Berger, 2020",
    "Oğuz-Alper, M. and Berger, Y. G. (2020). Modelling multilevel data under complex sampling designs: an empirical "
    "likelihood approach. *Computational Statistics and Data Analysis*, 145, 106906.",
)
COMPOSITE_LIKELIHOOD = Reference(
    "Rao, Verret and Hidiroglou, 2013",
    "Rao, J. N. K., Verret, F. and Hidiroglou, M. A. (2013). A weighted composite likelihood approach to inference "
    "for two-level models from survey data. *Survey Methodology*, 39, 263–282.",
)
LEVERAGE = Reference(
    "Bell and McCaffrey, 2002",
    "Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression with "
    "multi-stage samples. *Survey Methodology*, 28, 169–181.",
)
NUTS = Reference(
    "Hoffman and Gelman, 2014",
    "Hoffman, M. D. and Gelman, A. (2014). The No-U-Turn sampler: adaptively setting path lengths in Hamiltonian "
    "Monte Carlo. *Journal of Machine Learning Research*, 15, 1593–1623.",
)
R_HAT = Reference(
    "Vehtari et al., 2021",
    "Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021). Rank-normalization, folding, and "
    "localization: an improved R-hat for assessing convergence of MCMC. *Bayesian Analysis*, 16, 667–718.",
)
POOLING = Reference(
    "Rubin, 1987", "Rubin, D. B. (1987). *Multiple Imputation for Nonresponse in Surveys*. New York: Wiley."
)
LEARNED_SHAPE = Reference(
    "Kowal and Wu, 2025",
    "Kowal, D. R. and Wu, B. (2025). Monte Carlo inference for semiparametric Bayesian regression. *Journal of the "
    "American Statistical Association*, 120, 1063–1076.",
)
AREA_LEVEL = Reference(
    "Fay and Herriot, 1979",
    "Fay, R. E. and Herriot, R. A. (1979). Estimates of income for small places: an application of James-Stein "
    "procedures to census data. *Journal of the American Statistical Association*, 74, 269–277.",
)
NEIGHBOURS = Reference(
    "Riebler et al., 2016",
    "Riebler, A., Sørbye, S. H., Simpson, D. and Rue, H. (2016). An intuitive Bayesian spatial model for disease "
    "mapping that accounts for scaling. *Statistical Methods in Medical Research*, 25, 1145–1165.",
)
