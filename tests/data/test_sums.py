"""Synthetic tables must add up, whatever their headings say."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import smallarea as sa

pytestmark = pytest.mark.filterwarnings("ignore:Left out of:smallarea.SmallAreaWarning")
RNG = np.random.default_rng(7)
BASE = pd.DataFrame(RNG.integers(80, 1500, (40, 4)), columns=list("abcd"))
BASE["rare"] = RNG.integers(0, 7, 40)
BASE.index = pd.Index([f"W{n:03d}" for n in range(40)], name="area")
WHOLE = BASE.sum(axis=1)


def perturbed(frame):
    return (frame + np.random.default_rng(0).integers(-2, 3, frame.shape)).clip(lower=0)


def read(frame, **options):
    return sa.Constraints({"kind": sa.Table(frame, **options)}).frame("kind").set_index("area")


def advised(error, option):
    """Each value that a refusal proposes for `option`."""
    found = re.findall(rf"{option}=(\[[^.\]]+\]|'\w+')", str(error.value))
    return [{option: ast.literal_eval(text)} for text in found]


@pytest.mark.parametrize("name", ["Total", "Q17"])
@pytest.mark.parametrize("change", [lambda x: x, perturbed, lambda x: x.round(-1), lambda x: x / 8])
def test_unheaded_subtotals_are_found_however_the_cells_are_protected(name, change):
    frame = BASE.assign(ab=BASE["a"] + BASE["b"], **{name: WHOLE})
    assert list(read(change(frame))) == list(BASE)


def test_a_small_repeat_is_counted_once():
    frame = BASE.assign(Total=WHOLE)
    frame.insert(4, "rare group", BASE["rare"])
    assert read(frame).sum(axis=1).tolist() == WHOLE.tolist()


def test_equal_categories_are_both_kept_if_the_total_needs_both():
    assert list(read(BASE.assign(e=BASE["a"], Total=WHOLE + BASE["a"]))) == [*"abcde", "rare"]


def test_a_group_total_without_its_parts_is_a_category():
    frame = BASE.rename(columns={"d": "Other: Total"}).assign(Total=WHOLE)
    assert read(perturbed(frame)).shape == BASE.shape


def test_a_category_equal_to_its_group_survives_an_impossible_sibling():
    frame = BASE.assign(e="..", e_Total=BASE["rare"], Total=WHOLE)
    assert read(frame).sum(axis=1).tolist() == WHOLE.tolist()


def test_an_overlap_is_set_aside_and_the_result_says_why():
    frame = BASE.assign(Total=WHOLE, most=BASE["a"] + BASE["b"] // 3)
    constraints = sa.Constraints({"kind": frame})
    reason = "'most' (overlaps: the rest add up to 'Total')"
    assert reason in str(constraints.structure("kind"))
    assert "'Total' is the sum of 'a', 'b'" in str(constraints.structure("kind"))
    assert reason in str(sa.reweight(sa.Survey({"kind": list(BASE)}), constraints).summary())


@pytest.mark.parametrize("name", ["Total", "Q17"])
def test_two_divisions_of_one_total_are_refused_with_advice_that_works(name):
    men = np.random.default_rng(1).binomial(WHOLE, 0.4)
    frame = BASE.assign(**{name: WHOLE}, men=men, women=WHOLE - men)
    with pytest.raises(sa.InputError, match="count the same people again") as error:
        read(frame)
    assert read(frame, **advised(error, "drop")[0]).sum(axis=1).tolist() == WHOLE.tolist()


def test_a_total_that_may_be_a_subtotal_is_refused_with_advice_for_either():
    frame = BASE.assign(**{"Total housed": WHOLE - BASE["rare"]})
    with pytest.raises(sa.InputError, match="'rare' may count") as error:
        read(frame)
    as_total, as_subtotal = advised(error, "drop")
    assert list(read(frame, **as_total)) == list("abcd")
    assert list(read(frame, **as_subtotal)) == list(BASE)


@pytest.mark.parametrize("scale", [1, 1e-3])
def test_a_small_missing_category_is_not_rounding(scale):
    frame = (BASE[["a", "b"]] // 10).eval("Total = a + b + 3") * scale
    with pytest.raises(sa.InputError, match="do not add up") as error:
        read(frame)
    assert np.allclose(read(frame, **advised(error, "remainder")[0])["other"], 3 * scale)


@pytest.mark.parametrize("whole", [1, 100])
def test_shares_are_judged_on_their_own_scale(whole):
    survey = sa.Survey({"sex": list("fm") * 6, "band": list("xyz") * 4})

    def rake(*shares):
        bands = dict(zip("xyz", np.multiply(shares, whole), strict=True))
        sa.calibrate(survey, {"sex": {"f": whole / 2, "m": whole / 2}, "band": bands})

    with pytest.warns(sa.SmallAreaWarning, match="slightly"):
        rake(0.33, 0.33, 0.33)
    with pytest.raises(sa.InputError, match="'band'"):
        rake(0.33, 0.33, 0.3)


@pytest.mark.parametrize("order", ["nested", "blocks", "shuffled"])
def test_perturbed_larger_areas_are_left_out(order):
    regions = BASE.groupby(np.arange(40) // 8).sum()
    regions.index = [f"W{8 * n:03d}"[:: 1 if order == "nested" else -1] for n in regions.index]
    wards = BASE.rename(index=lambda code: code + "x")
    if order == "nested":
        regions.index += "a"
    frame = perturbed(pd.concat([regions, wards])).rename_axis("area")
    frame = {"nested": frame.sort_index(), "blocks": frame}.get(
        order, frame.sample(frac=1, random_state=0)
    )
    assert sorted(read(frame).index) == list(wards.index)


def test_a_column_that_follows_some_parts_of_a_sum_may_overlap_them():
    frame = BASE.assign(Residents=WHOLE, Working=BASE["b"] + BASE["c"] // 9)
    with pytest.raises(sa.InputError, match="'Working' may count") as error:
        read(frame)
    assert list(read(frame, **advised(error, "drop")[0])) == list(BASE)


def test_a_named_subtotal_beside_one_small_category_is_read():
    assert list(read(BASE.assign(Owned=WHOLE - BASE["rare"]))) == list(BASE)


def test_advice_keeps_what_the_user_has_dropped_already():
    frame = BASE.assign(density=2.5, Q17=WHOLE, Q18=WHOLE // 3)
    with pytest.raises(sa.InputError, match="'Q18' may count") as error:
        read(frame, drop="density")
    assert list(read(frame, **advised(error, "drop")[0])) == list(BASE)


def test_a_remainder_is_not_proposed_where_some_area_has_too_many():
    frame = BASE.assign(Total=WHOLE + np.where(np.arange(40) == 3, -200, 900))
    with pytest.raises(sa.InputError, match="do not add up") as error:
        read(frame)
    assert not advised(error, "remainder")


def test_equal_columns_with_no_sum_to_judge_them_by_draw_a_warning():
    with pytest.warns(sa.SmallAreaWarning, match=r"'a' and 'e' agree.*drop=\['e'\]"):
        assert read(BASE.assign(e=BASE["a"])).shape == (40, 6)


@pytest.mark.parametrize("order", ["above", "below", "shuffled"])
@pytest.mark.parametrize("wards", [4, 1_500])
def test_larger_areas_are_found_in_a_sample_of_a_long_tables_rows(order, wards):
    codes = pd.Index([f"R{n // wards:03d}{n:04d}" for n in range(3_000)], name="area")
    small = pd.DataFrame(np.random.default_rng(2).integers(80, 1500, (3_000, 4)), codes)
    large = small.groupby(codes.str[:4]).sum()
    if order != "shuffled":
        large.index += "----" if order == "above" else "zzzz"
    frame = perturbed(pd.concat([large, small])).rename_axis("area").sort_index()
    frame = frame.sample(frac=1, random_state=0) if order == "shuffled" else frame
    assert sorted(read(frame).index) == list(codes)
