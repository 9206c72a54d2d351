"""What a user can say about one table of counts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from smallarea.data.files.options import Source, several
from smallarea.runtime.errors import InputError, one_of, real_number


@dataclass(frozen=True)
class Table:
    """One table, with whatever needs saying about it.

    Parameters
    ----------
    source : path, File or frame
        Wide (areas, then a column a category) or long (areas, variables, count). A blank cell is
        unknown and is left free. A combination that a long table omits is zero.
    level : str, optional
        The column of the geography that its rows describe, if not the smallest areas.
    importance : float
        The cost of a unit of error, against other tables. It matters only where not all can be met.
    column : str or list of str, optional
        The survey's columns, if the table's key does not name them.
    area : str or list of str, optional
        Its column of area codes. By default the one called "area" or after its level, or the first.
        A list, such as ``["state", "county"]``, joins codes that are distinct only within a parent.
    layout : {"wide", "long"}, optional
        Settles a layout that cannot be told from the table.
    total : bool, optional
        Whether it holds each area's sum of a numeric column. By default it does if it has one
        column of values, named after the survey's numeric column or none of that column's values.
    unit : {"household", "person"}, optional
        What it counts. By default, whichever has the column.
    partial : bool
        It counts only some records, such as those in work. It sets no size and is not reconciled.
    recode : dict, optional
        ``{survey value: category}``. For a cross-table, one such dict for each column to recode.
    bands : dict or True, optional
        ``{category: (low, high)}``, from `low` up to but not including `high`. True reads the
        ranges from labels such as "16-24", "<16", "65+" and "$10,000 to $14,999". For a
        cross-table, one for each column to band.
    areas_in : {"rows", "columns"}
        "columns" for a table with a column an area, whose first columns hold the categories.
    categories : list or dict, optional
        The only categories to read, by heading. ``{heading: category}`` renames them too, and adds
        up those given one name. For a cross-table, one for each column to choose from. A category
        can be named by its heading in any heading row, or by one part of a long heading: "Owned
        outright" finds "Tenure: Owned: Owned outright; measures: Value".
    drop : list, optional
        Columns or categories to leave out.
    drop_areas : list, optional
        Areas to leave out.
    where : dict, optional
        ``{column: value or values}``: the only rows to read.
    rename : dict, optional
        ``{heading: name}``, for a long table whose columns are not named as the survey's are.
    remainder : str, optional
        A category for whoever is in the table's total but in none of its other categories.
    subtotals : bool
        Whether to look for totals and subtotals, which are left out with a warning.

    Examples
    --------
    >>> import smallarea as sa
    >>> cars = {"area": ["Ash", "Elm"], "Total": [10, 10], "No car or van": [4, 8]}
    >>> table = sa.Table(cars, categories={"No car or van": "no"}, remainder="yes")
    >>> sa.Constraints({"car": table}).frame("car")
      area   no  yes
    0  Ash  4.0  6.0
    1  Elm  8.0  2.0
    """

    source: Source
    level: str | None = None
    _: KW_ONLY
    importance: float = 1.0
    column: str | Sequence[str] | None = None
    area: str | Sequence[str] | None = None
    layout: str | None = None
    total: bool | None = None
    unit: str | None = None
    partial: bool = False
    recode: Mapping[Any, Any] | None = None
    bands: Mapping[Any, Any] | bool | None = None
    areas_in: str = "rows"
    categories: Sequence[Any] | Mapping[Any, Any] | None = None
    drop: Sequence[Any] = ()
    drop_areas: Sequence[Any] = ()
    where: Mapping[Any, Any] | None = None
    rename: Mapping[Any, Any] | None = None
    remainder: Any = None
    subtotals: bool = True

    def __post_init__(self) -> None:
        real_number("importance", self.importance, 1e-6, 1e6)
        one_of("layout", self.layout, [None, "wide", "long"])
        one_of("unit", self.unit, [None, "household", "person"])
        one_of("areas_in", self.areas_in, ["rows", "columns"])
        one_of("total", self.total, [None, False, True])
        one_of("partial", self.partial, [False, True])
        one_of("subtotals", self.subtotals, [False, True])
        for name in ("recode", "where", "rename"):
            if not isinstance(getattr(self, name), Mapping | None):
                raise InputError(f"{name}= must be a dict, not {getattr(self, name)!r}.")
        for name in ("drop", "drop_areas"):
            object.__setattr__(self, name, several(getattr(self, name)))
        if isinstance(self.area, list | tuple) and len(self.area) < 2:
            object.__setattr__(self, "area", next(iter(self.area), None))
        if self.areas_in == "columns" and (self.area or self.layout):
            raise InputError("With areas_in='columns', area= and layout= have no meaning.")
