"""`analyse_each`: one analysis for each country, or other part of a file, in parallel and resumably."""
