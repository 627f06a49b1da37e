"""A user's program, written against the manual of release 0.3. It must run unchanged on every later release."""

import pandas as pd

import bayes_spfa as bs

frame, columns = bs.simulate(800, 8, seed=1), {"responses": "y_*", "times": "t_*"}
last_year, this_year = frame[:400].filter(regex="Q0[1-6]"), frame[400:].filter(regex="Q0[2-8]")
settings = {"basis": 5, "pacing": False, "monotone": "auto"}
bs.Model(bs.read_data(last_year, **columns), **settings, monotone_except=["Q01:time"]).fit().save("earlier")

data = bs.read_data(this_year, **columns)
fit = bs.Model(data, **settings, anchors="earlier", anchors_except=["Q06"]).fit(checkpoint="steps")
assert len(fit.population()) == 2
assert "flagged" in fit.drift()
assert len(fit.score_table("Q02..Q05")) == 5
passed = fit.classify(total=4)["above"].to_numpy()
assert (passed == (this_year.filter(like="y_").sum(axis=1) >= 4)).all()
assert "probability" in fit.classify(0.0, use_times=True)
assert len(fit.classification(total=4))
assert {"level", "time_50", "time_95", "out_of_time"} <= set(fit.testing_time("Q05..Q08", limit=400))
assert "p_value" in fit.speededness()
assert len(fit.rushing()) == len(fit.residuals()) == 400
assert "q_value" in fit.preknowledge(["Q05", "Q08"])

table = pd.DataFrame({"item": ["Q02", "Q03", "Q04"], "a": [1.0, 1.2, 0.8], "b": [-1.0, 0.2, -0.5]})
linked = bs.Model(bs.read_data(this_year, responses="y_*"), anchors=table).fit()
assert len(linked.to_mirt())

fit.save("saved")
assert bs.load("saved").population().equals(fit.population())
