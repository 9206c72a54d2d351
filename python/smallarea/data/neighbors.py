"""Which areas border which, as a sparse matrix that knows its area codes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from smallarea.data import adjacency
from smallarea.data.codes import Codes
from smallarea.data.read import Source
from smallarea.runtime.arrays import Ints, divide
from smallarea.runtime.errors import InputError, counted, listing, warn

if TYPE_CHECKING:
    from scipy import sparse


class Neighbors:
    """The links between areas, for spatial models and for Moran's I.

    Parameters
    ----------
    source : path, frame, mapping or graph
        Edges (from, to and optionally weight), polygons (a GeoDataFrame, or a file that geopandas
        reads), a libpysal graph, a square matrix labeled by area on both sides, a mapping from
        each area to its neighbors, or with `nearest` a table of area, x and y. An edge with a
        blank `to` declares an island. A .gal or .gwt file is read too.
    area : str, optional
        For polygons and coordinates, the column of area codes. By default it is the index if that
        holds labels, then a column called "area", then the first column.
    contiguity : {"queen", "rook"}
        Whether polygons need only share a point, or must share a stretch of border.
    nearest : int, optional
        Link each area to this many nearest centroids instead, and to any that tie with the last.
    coordinates : pair of str, optional
        With `nearest` and a plain table, its columns of projected x and y.
    symmetric : bool, optional
        True adds the reverse of every one-way link. Otherwise links are taken as given, and by
        default there is a warning if none at all has its reverse.
    standardize : bool
        Scale each area's weights to sum to one.
    islands : list, optional
        Areas with no neighbors, which a list of edges would otherwise not mention.
    layer : str, optional
        In a file with several, the layer of polygons. By default the one with the column `area`.

    Notes
    -----
    It has `areas`, `islands`, `components` and `edges`. Polygons need the `geo` extra, and must
    touch or overlap: a sliver between two leaves them unlinked.

    An area of a model's data that a list of edges never mentions becomes an island, with a warning.
    One that any other source lacks is refused. Areas that only the neighbors have are left out,
    with a warning. Leftovers on both sides are refused, with the nearest spellings.

    Examples
    --------
    >>> import smallarea as sa
    >>> road = sa.Neighbors({"from": ["Ash", "Elm"], "to": ["Elm", "Oak"]}, symmetric=True)
    >>> road.matrix(["Oak", "Elm", "Ash"]).toarray().tolist()
    [[0.0, 1.0, 0.0], [0.5, 0.0, 0.5], [0.0, 1.0, 0.0]]
    """

    def __init__(
        self,
        source: Source,
        *,
        area: str | None = None,
        contiguity: str = "queen",
        nearest: int | None = None,
        coordinates: Sequence[str] | None = None,
        symmetric: bool | None = None,
        standardize: bool = True,
        islands: Sequence[Any] = (),
        layer: str | None = None,
    ) -> None:
        links = adjacency.links_of(source, area, contiguity, nearest, coordinates, layer)
        self.codes, weights = _with_islands(links.codes, links.weights, islands)
        both_ways = weights.multiply(weights.T).count_nonzero()
        if symmetric:
            weights = weights + weights.T - weights.T.multiply(weights > 0)
        elif symmetric is None and weights.nnz and not both_ways:
            warn(
                "Every link between neighbors runs one way only, and is used so. If each pair is "
                "listed once, pass symmetric=True; if the direction is meant, symmetric=False."
            )
        #: Before any standardizing, in the order of `areas`.
        self.weights: sparse.csr_array = weights.tocsr()
        self.standardize = bool(standardize)
        #: Whether the source names its islands too, as a list of edges need not.
        self.names_every_area = links.names_every_area

    @classmethod
    def of(cls, source: Neighbors | Source) -> Neighbors:
        """`source` itself, or else the neighbors that it describes."""
        return source if isinstance(source, cls) else cls(source)

    @property
    def areas(self) -> pd.Index:
        return self.codes.labels

    @property
    def islands(self) -> pd.Index:
        """The areas that have no neighbors."""
        return self.areas[np.diff(self.weights.indptr) == 0]

    @property
    def components(self) -> pd.Series:
        """A number for each area, shared by all those that can be reached from it."""
        from scipy.sparse.csgraph import connected_components

        return pd.Series(connected_components(self.weights, directed=False)[1], index=self.areas)

    @property
    def edges(self) -> pd.DataFrame:
        """The links as `from`, `to` and `weight`."""
        links = self.matrix().tocoo()
        ends = {"from": self.areas[links.row], "to": self.areas[links.col]}
        return pd.DataFrame({**ends, "weight": links.data})

    def matrix(self, areas: Any = None, *, subset: bool = False) -> sparse.csr_array:
        """The weights among `areas`, with rows and columns in that order.

        Links to other areas are left out before rows are standardized, with a warning unless
        `subset` says that this is meant. An area that is not known is refused; but a list of edges
        cannot tell it from an island, so there it becomes one, with a warning.
        """
        from scipy import sparse

        weights = self.weights
        if areas is not None:
            found = self._locate(areas, subset)
            rows = np.flatnonzero(found >= 0)
            pick = sparse.csr_array(
                (np.ones(len(rows)), (rows, found[rows])), shape=(len(found), len(self))
            )
            weights = pick @ weights @ pick.T
        if self.standardize:
            weights = sparse.diags_array(divide(1.0, weights.sum(axis=1), 0.0)) @ weights
        return sparse.csr_array(weights).sorted_indices()

    def _locate(self, areas: Any, subset: bool) -> Ints:
        labels = (areas if isinstance(areas, Codes) else Codes.distinct(areas, "the areas")).labels
        found = self.codes.find(labels)
        uses = np.bincount(found[found >= 0], minlength=len(self))
        missing, unused = labels[found < 0], self.areas[uses == 0]
        if (uses > 1).any():
            raise InputError(
                f"More than one area matches {listing(self.areas[uses > 1])} of the neighbors. "
                "Spell the codes alike in both."
            )
        misspelled = len(unused) and (not subset or len(missing) == len(labels))
        if len(missing) and (self.names_every_area or misspelled):
            raise InputError(
                f"{self.codes.leftovers(labels, found, 'the areas', 'the neighbors')} "
                "If such an area has no neighbors, name it in Neighbors(islands=[...])."
            )
        if len(missing):
            warn(
                f"The list of neighbors does not mention {counted(len(missing), 'area')}: "
                f"{listing(missing)}. Each is taken to be an island. If that is right, say so with "
                "Neighbors(islands=[...])."
            )
        if len(unused) and not subset:
            warn(
                f"The neighbors have {counted(len(unused), 'area')} that the data lacks: "
                f"{listing(unused)}. Their links are left out. To keep them, give each a row with "
                "its covariates and no direct estimate."
            )
        return found

    def __len__(self) -> int:
        return len(self.codes)

    def __repr__(self) -> str:
        counts = (len(self), "area"), (self.weights.nnz, "link"), (len(self.islands), "island")
        return "Neighbors: " + ", ".join(counted(*count) for count in counts)


def _with_islands(
    codes: Codes, weights: sparse.csr_array, islands: Sequence[Any]
) -> tuple[Codes, sparse.csr_array]:
    islands = [islands] if isinstance(islands, str | int) else list(islands)
    if not islands:
        return codes, weights
    named = Codes.of(islands, "the islands")[0].labels
    found = codes.find(named)
    if (linked := (found >= 0) & (np.diff(weights.indptr)[found] > 0)).any():
        raise InputError(
            f"These areas have neighbors, so are not islands: {listing(named[linked])}."
        )
    codes = Codes(codes.labels.append(named[found < 0]))
    weights.resize((len(codes), len(codes)))
    return codes, weights
