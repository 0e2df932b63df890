"""The table of features, and small analyses that between them hold every pair. A new feature adds a row."""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.special import expit

import samplemodel
from samplemodel import Design, ReplicateWeights, analyse

PSUS, SAMPLER = 30, {"chains": 2, "draws": 500, "tune": 200, "cores": 1, "seed": 1}
REPLICATES = ReplicateWeights(f"r1..{PSUS}", "jackknife")
# The table must also load under release 1.1.0, to show that it catches its faults.
RELATIVE = getattr(samplemodel, "Relative", float)(0.8)
NONRESPONSE = getattr(samplemodel, "Nonresponse", dict)(unit_rate=0.8, unit_odds=2, cluster_rate=0.7, cluster_odds=0.6)
IDS = ["g", "area", "psu", "stratum"]


def _population():
    """3 strata of 10 PSUs, each with 2 areas of 2 clusters of 12 units. PSUs differ most."""
    rng, g = np.random.default_rng(0), np.arange(1440) // 12
    table = pd.DataFrame({"g": g + 1, "area": g // 2 + 1, "psu": g // 4 + 1, "stratum": g // 4 % 3 + 1, "total": 40})
    psu, area, effect, slope = rng.normal(0, [[0.9], [0.5], [0.5], [0.4]], (4, 120))
    x = rng.normal(size=len(g))
    eta = 0.2 + (0.5 + slope[g]) * x + psu[g // 4] + area[g // 2] + effect[g]
    table = table.assign(x=x, member=1 * (g % 5 > 0), sex=rng.choice(["f", "m"], len(g)), people=1 + g % 3)
    table["wc"] = np.exp(1.5 - 0.3 * effect + rng.normal(0, 0.3, 120))[g]
    error, logistic = rng.normal(size=len(g)), rng.logistic(size=len(g))
    for k in ("", "1", "2"):  # The outcomes, and two plausible values of each.
        moved = eta + rng.normal(0, 0.3, len(g))
        table[f"y{k}"], table[f"income{k}"] = moved + error, np.exp(2 + (moved + error) / 3)
        table[f"b{k}"], table[f"grade{k}"] = 1 * (moved + logistic > 0), 1 + np.digitize(moved + logistic, [-1, 1])
        table[f"c{k}"], table[f"hits{k}"] = rng.poisson(np.exp(moved / 2)), rng.binomial(3, expit(moved))
    return table.assign(trials=3, alike=1 + (x > 0), line=1 + g % 4 * 2.0)


POPULATION = _population()
SURVEY = POPULATION.groupby("g").head(5).assign(wu=lambda d: 2.4 + 0.2 * (d.g % 3 - 1)).eval("w = wc * wu")
SURVEY = SURVEY.assign(**{f"r{k}": SURVEY.w * (SURVEY.psu != k) * PSUS / (PSUS - 1) for k in range(1, PSUS + 1)})
# Clusters of the frame that are not in the survey.
CENSUS = pd.concat([POPULATION, POPULATION[:240].assign(g=lambda d: d.g + 200)])
CENSUS = CENSUS[[*IDS, "x", "member", "sex", "people", "trials", "alike", "line"]]


@dataclass(frozen=True)
class Feature:
    """What a feature changes in the plain analysis. Two of one `kind` are alternatives.

    `flags` say the same to the command. Where it changes no number, the note `unused` must say so.
    """

    design: dict = field(default_factory=dict)
    arguments: dict = field(default_factory=dict)
    flags: str = ""
    kind: str | None = None
    outcome: str | None = None
    unused: str | None = None


def _family(name, outcome):
    return Feature(arguments={"family": name}, flags=f"--family {name}", kind="family", outcome=outcome)


FEATURES = {
    "subset": Feature({"subset": "member"}, flags="--subset member"),
    "strata": Feature({"strata": "stratum"}, flags="--strata stratum", unused="variance.psus-unused"),
    "psus": Feature({"psu": "psu"}, flags="--psu psu", unused="variance.psus-unused"),
    "fpc": Feature({"fpc": "fraction"}, flags="--fpc fraction", unused="variance.fpc-unused"),
    "replicates": Feature(
        arguments={"replication": REPLICATES}, flags=f"--replicate-weights r1..{PSUS} --replicate-method jackknife"
    ),
    "single weight": Feature({"cluster_weight": None}),
    "nonresponse": Feature(
        {"nonresponse": NONRESPONSE}, flags="--unit-rate 0.8 --unit-odds 2 --cluster-rate 0.7 --cluster-odds 0.6"
    ),
    "leverage": Feature(arguments={"leverage": True}, flags="--leverage", unused="run.unused-argument"),
    "imputations": Feature(arguments={"imputation": "copy"}, flags="--imputation copy"),
    "plausible values": Feature(),
    "transform": Feature(arguments={"transform": "log"}, flags="--transform log", kind="transform", outcome="income"),
    "rank": Feature(arguments={"transform": "rank"}, flags="--transform rank", kind="transform", outcome="income"),
    "sigma": Feature(arguments={"sigma": "~x+(1|g)"}, flags="--sigma ~x+(1|g)"),
    "gaussian": _family("gaussian", None),
    "bernoulli": _family("bernoulli", "b"),
    "binomial": _family("binomial", "hits"),
    "poisson": _family("poisson", "c"),
    "ordinal": _family("ordinal", "grade"),
    "slopes": Feature(),
    "three levels": Feature(),
    "frame": Feature(arguments={"by": "sex", "weights": "people"}, flags="--frame census.csv --by sex"),
    "counts": Feature(arguments={"counts": "alike"}, flags="--counts alike"),
    "column of lines": Feature(arguments={"threshold": "line"}, flags="--threshold line", kind="line"),
    "relative line": Feature(arguments={"threshold": RELATIVE}, flags="--threshold 80%", kind="line"),
    "neighbours": Feature(flags="--neighbours neighbours.csv"),
    # These are ways to reach the answer, and each is a test of its own.
    "save and load": Feature(),
    "refit": Feature(),
    "command": Feature(),
    "small areas": Feature(),
    "area level": Feature(),
    "each": Feature(),
}
ROUTES = ("save and load", "refit", "command", "small areas", "area level", "each")
# These bring the frame with them.
OF_FRAMES = ("counts", "column of lines", "relative line", "neighbours", "small areas")
# The pairs that are refused, and words of the refusal that name both.
DISCRETE = ("bernoulli", "binomial", "poisson", "ordinal")
REFUSED = {
    **{(transform, family): f"transform.*'{family}'" for family in DISCRETE for transform in ("transform", "rank")},
    **{("sigma", family): f"sigma.*{family}" for family in DISCRETE},
    **{("binomial", line): "binomial outcome, quantity must be" for line in ("column of lines", "relative line")},
    **{("ordinal", line): "threshold .* is none of the categories" for line in ("column of lines", "relative line")},
}


def pairs(names):
    """In the table's order, without alternatives of one kind."""
    both = itertools.combinations([name for name in FEATURES if name in names], 2)
    return {(a, b) for a, b in both if not FEATURES[a].kind or FEATURES[a].kind != FEATURES[b].kind}


def covering(most=7):
    """Sets of features that hold every pair which is not refused. Each grows by the feature that adds most pairs."""
    wanted, found = pairs(FEATURES) - set(REFUSED), []
    while wanted:
        chosen = list(min(wanted))
        while len(chosen) < most:
            allowed = [
                name
                for name in FEATURES
                if name not in chosen
                and len(new := pairs([*chosen, name])) == len(chosen) * (len(chosen) + 1) // 2
                and not new & set(REFUSED)
            ]
            chosen.append(max(allowed, key=lambda name: len(pairs([*chosen, name]) & wanted)))
        wanted -= pairs(chosen)
        found.append(Case(tuple(name for name in FEATURES if name in chosen)))
    return found


def _same(table):
    return table


@dataclass(frozen=True)
class Case:
    """An analysis with these features. `recode` is applied to the survey and the census."""

    names: tuple
    recode: object = _same

    def __str__(self):
        return ", ".join(self.names)

    def __contains__(self, name):
        return name in self.names or (name == "frame" and any(each in self.names for each in OF_FRAMES))

    def but(self, without=None, also=None):
        return replace(self, names=tuple(n for n in FEATURES if (n in self.names and n != without) or n == also))

    @property
    def features(self):
        return [feature for name, feature in FEATURES.items() if name in self]

    @property
    def outcome(self):
        usual = "income" if "relative line" in self else "y"
        return next((feature.outcome for feature in reversed(self.features) if feature.outcome), usual)

    @property
    def formula(self):
        response = "cbind(hits, trials - hits)" if "binomial" in self else self.outcome
        return f"{response} ~ x + (1{' + x' * ('slopes' in self)} | g){' + (1 | area)' * ('three levels' in self)}"

    @property
    def data(self):
        data = SURVEY.assign(fraction=0.25)
        if "imputations" not in self:
            return self.recode(data)
        copies = [data.assign(copy=k, x=data.x + (k - 1.5) * (data.index % 4 == 0)) for k in (1, 2)]
        return pd.concat(map(self.recode, copies), ignore_index=True)

    @property
    def census(self):
        return self.recode(CENSUS)

    @property
    def top(self):
        return "area" if "three levels" in self else "g"

    @property
    def neighbours(self):
        """The top level's clusters stand in a row."""
        ids = self.recode(CENSUS.assign(place=CENSUS[self.top])).groupby("place")[self.top].first().to_numpy()
        return pd.DataFrame({"first": ids[:-1], "second": ids[1:]})

    @property
    def design(self):
        given = {"cluster_weight": {"g": "wc"}, "overall_weight": "w"}
        return Design(**given | {name: value for each in self.features for name, value in each.design.items()})

    @property
    def arguments(self):
        """Those of `analyse`."""
        given = {name: value for feature in self.features for name, value in feature.arguments.items()}
        if "plausible values" in self:
            given["plausible_values"] = {self.outcome: [f"{self.outcome}{k}" for k in (1, 2)]}
        if "neighbours" in self:
            given["neighbours"] = self.neighbours
        if "binomial" in self and "frame" in self:
            given["weights"] = "trials"
        return given

    def among(self, *names):
        return {name: value for name, value in self.arguments.items() if name in names}

    @property
    def methods(self):
        return ["calibrated", "sample-model", "pml"]

    @property
    def tables(self):
        return ["direct"] * ("binomial" not in self)

    @property
    def flags(self):
        words = [feature.flags for feature in self.features] + [f"--{name} {n}" for name, n in SAMPLER.items()]
        words += ["--overall-weight w", "--cluster-weight g=wc" * ("single weight" not in self)]
        words += [f"--plausible-values {self.outcome}={self.outcome}1..2"] * ("plausible values" in self)
        words += [f"--census-weights {name}" for name in self.among("weights").values()]
        words += [f"--methods {','.join(self.methods)} --no-check --quiet", *(f"--tables {t}" for t in self.tables)]
        return " ".join(words).split()

    def analyse(self):
        frame = self.census if "frame" in self else None
        given = {"methods": self.methods, "tables": self.tables, "frame": frame, "check": False, "progress": False}
        return analyse(self.formula, self.data, self.design, **given, **SAMPLER, **self.arguments)
