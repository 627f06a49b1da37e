import numpy as np
import pandas as pd
import pytest

import bayes_spfa as bs
from tests.helpers import ignoring, read

FRAME = bs.simulate(200, 9, domains=3)
TWO = {"first": ("Q01", "Q02", "Q03"), "rest": ("Q04", "Q05", "Q06", "Q07", "Q08", "Q09")}


def long_form(labels=("first",) * 3 + ("rest",) * 6):
    frame = pd.wide_to_long(
        FRAME.filter(regex="^(id|[yt]_)"), ["y", "t"], "id", "item", "_", r"Q\d+"
    ).reset_index()
    return frame.assign(strand=frame["item"].map({f"Q0{k + 1}": own for k, own in enumerate(labels)}))


def read_long(frame):
    return bs.read_data(frame, id="id", item="item", responses="y", times="t", domains="strand")


@pytest.mark.parametrize(
    "given",
    [
        TWO,
        {"first": "Q0[1-3]", "rest": ["y_Q0[4-8]", "q09"]},
        "first=Q01,Q02,Q03, rest=Q0[4-9]",
        '{first = ["Q01", "Q02", "Q03"], rest = "Q0[4-9]"}',
    ],
)
def test_lists_globs_columns_and_text_name_the_same_domains(given):
    data = read(FRAME, domains=given)
    assert data.domains == TWO == bs.Data._from_storage(*data._to_storage()).domains
    assert data.only("responses").domains == TWO
    assert data.only("times").domains == {}
    assert "first (3), rest (6)" in data.report.set_index("kind").loc["domains", "message"]


def test_a_column_of_long_data_names_them_and_new_persons_need_none():
    frame = long_form()
    frame.loc[::2, "strand"] = None
    frame.loc[1, "strand"] = "FIRST"
    data = read_long(frame)
    assert list(data.domains.values()) == list(TWO.values())
    assert data.read_new(frame.drop(columns="strand")).domains == data.domains


def test_numbered_domains_are_named_after_their_column():
    data = read_long(long_form((1,) * 3 + (2,) * 6))
    assert list(data.domains) == ["strand1", "strand2"]
    assert "domain_names" in set(data.report["kind"])


def test_one_domain_is_no_domain():
    data = read(FRAME, domains={"all": "Q*"})
    assert data.domains == {}
    fits = (bs.Model(own, family="baseline").fit() for own in (data, read(FRAME)))
    pd.testing.assert_frame_equal(*(fit.scores() for fit in fits), check_exact=True)


def test_a_testlet_has_its_members_domain():
    data = read(FRAME, domains={"first": "Q0[1-3]", "rest": ["T", "Q0[6-9]"]}, testlets={"T": ["Q04", "Q05"]})
    assert data.domains["rest"] == ("T", "Q06", "Q07", "Q08", "Q09")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"domains": {"a": "Q0[1-4]", "b": "Q0[4-9]"}}, "Item 'Q04' is in the domains 'a', 'b'"),
        ({"domains": {"a": "Q0[1-3]", "b": "Q0[4-8]"}}, "1 item is in no domain: 'Q09'"),
        (
            {"domains": {"a": "Q0[1-2]", "b": "Q0[3-9]"}},
            r"'a' has 2 usable responses \('Q01', 'Q02'\).*at least 3",
        ),
        ({"domains": {"a": "Q0[1-3]", "b": "Q1*"}}, "The domain 'b' names 'Q1"),
        (
            {"domains": TWO, "testlets": {"T": ["Q03", "Q04"]}},
            "testlet 'T' is in the domains 'first', 'rest'",
        ),
        ({"domains": TWO, "responses": None}, "domains needs responses"),
        ({"domains": "strand"}, "only long data"),
        ({"domains": "a=Q0[1-3], a=Q0[4-9]"}, "'a' more than once"),
        ({"domains": ["Q01", "Q02"]}, "must be a table"),
        *(
            (
                {"domains": {"a": "Q0[1-3]", name: "Q0[4-9]"}},
                f"a column ability_{name}, a name that stands for",
            )
            for name in (
                "sd",
                "responses_only",
                "effort_moderated_sd",
                "1",
                "a_sd",
                "a_2",
                "a_responses_only",
            )
        ),
    ],
)
def test_bad_domains_are_refused(keys, message):
    with pytest.raises(bs.InputError, match=message):
        read(FRAME, **keys)


def test_a_column_must_give_each_item_one_domain():
    frame = long_form()
    with pytest.raises(bs.InputError, match="Item 'Q01' is in the domains 'first', 'rest'"):
        read_long(frame.assign(strand=frame["strand"].mask(frame.index == 0, "rest")))
    with pytest.raises(bs.InputError, match="in no domain: 'Q09'"):
        read_long(frame.assign(strand=frame["strand"].mask(frame["item"] == "Q09")))


def test_a_domain_that_nobody_takes_with_another_is_reported():
    frame = FRAME.copy()
    frame.loc[:99, "y_Q01":"y_Q03"], frame.loc[100:, "y_Q04":"y_Q09"] = None, None
    with pytest.warns(
        bs.DataWarning, match="Only 0 persons have responses in the domain 'first' and in another"
    ):
        data = read(frame, domains=TWO)
    assert np.isnan(bs.Model(data, family="baseline").fit().domains()["pairwise"]).all()


def test_a_domain_needs_items_that_link_the_groups():
    with pytest.raises(bs.InputError, match="all the responses of the domain 'first'"):
        bs.Model(read(FRAME.assign(g=np.arange(200) % 2), domains=TWO, group="g"), free=TWO["first"])


def test_a_preset_reads_every_domain_that_anyone_took():
    names = [f"C{letter}10{k}Q01S" for letter in "MRS" for k in range(3)]
    frame = FRAME.filter(regex="^y_").set_axis(names, axis=1).assign(CF100Q01S=np.nan)
    with ignoring(bs.DataWarning):
        assert list(bs.read_data(frame, preset="pisa").domains) == ["math", "reading", "science"]
    for domain in (["science", "M"], "science,math"):
        data = bs.read_data(frame, preset="pisa", domain=domain)
        assert (list(data.domains), len(data.response_items)) == (["science", "math"], 6)
    assert bs.read_data(frame, preset="pisa", domain=["math"]).domains == {}
    with pytest.raises(bs.InputError, match="no item of the domain 'history'"):
        bs.read_data(frame, preset="pisa", domain=["math", "history"])
