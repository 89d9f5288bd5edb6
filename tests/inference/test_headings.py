"""A printed test says which design it had, so that it cannot be mistaken for a plain one."""

import numpy as np
import pytest

import ordination_xp as ox

GUT = ox.datasets.gut()
ENV = GUT.env
DISTANCES = ox.distances(ox.transform(GUT.community, "total"))


@pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")
@pytest.mark.parametrize(
    ("design", "ending"),
    [
        ({}, "permutations of sites"),
        ({"blocks": "diet"}, "of sites (allowing for blocks)"),
        ({"plots": "subject", "within": "series"}, "of sites (allowing for plots and a series)"),
        ({"subjects": "subject"}, "between and within 24 subjects"),
        ({"subjects": "subject", "blocks": "diet"}, "24 subjects (allowing for blocks)"),
    ],
    ids=str,
)
def test_the_heading_names_the_design(design, ending):
    test = ox.permanova(DISTANCES, ENV, "week", 99, design=ox.Design(**design), seed=1)
    assert test.heading()[1].endswith(f"{ending}; seed 1")


@pytest.mark.filterwarnings("ignore::ordination_xp.OrdinationWarning")
def test_subjects_are_counted_over_all_pairs_and_not_where_variables_differ_in_them():
    design = ox.Design(subjects="subject")
    assert ox.permanova(DISTANCES, ENV, "diet", 99, by="pairs", design=design).n_subjects == 24
    gaps = ENV.assign(age=np.where(ENV["subject"] == "P01", np.nan, ENV["age"]))
    alone = ox.permanova(DISTANCES, gaps, "age + diet", 99, by="alone", design=design)
    assert alone.n_subjects is None


def test_the_report_counts_the_subjects(tmp_path):
    fit = ox.dbrda(DISTANCES, ENV, "week")
    test = ox.permutation_test(fit, 99, design=ox.Design(subjects="subject"), seed=1)
    ox.report(fit, tmp_path / "gut.html", tests=[test])
    assert "repeated measures of 24 subjects" in (tmp_path / "gut.html").read_text("utf-8")


def test_subjects_in_the_formula_are_named_as_the_cause_of_a_missing_p_value():
    design = ox.Design(subjects="subject")
    with pytest.warns(ox.OrdinationWarning, match="Keep the subjects themselves out of"):
        test = ox.permanova(DISTANCES, ENV, "subject + week", 99, by="type2", design=design)
    assert np.isnan(test.p_value).tolist() == [True, False]
