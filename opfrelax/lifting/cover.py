"""Ways to cover a graph of sites with the sets that get a block each."""

import heapq
from dataclasses import dataclass

from opfrelax.lifting.free_voltages import FreeVoltages


@dataclass(frozen=True)
class Cover:
    """Every link lies within a set. The two sets of each of the `overlaps` must agree."""

    sets: list[frozenset[int]]
    overlaps: list[tuple[int, int, frozenset[int]]]  # with the sites that they agree on


def _sites(free: FreeVoltages) -> list[int]:
    return sorted(set(free.node_site.tolist()))


def whole(free: FreeVoltages) -> Cover:
    return Cover([frozenset(_sites(free))], [])


def by_links(free: FreeVoltages) -> Cover:
    """A set for each link. They agree on single sites only, so a cycle is not closed."""
    sets = [frozenset(link) for link in free.links.tolist()]
    first: dict[int, int] = {}
    overlaps = []
    for k, members in enumerate(sets):
        for site in sorted(members):
            if first.setdefault(site, k) != k:
                overlaps.append((k, first[site], frozenset([site])))
    return Cover(sets + [frozenset([s]) for s in _sites(free) if s not in first], overlaps)


def by_cliques(free: FreeVoltages) -> Cover:
    """The maximal cliques of a chordal extension, in a clique tree; on a tree, the links."""
    order, later = _eliminate(_sites(free), free.links.tolist())
    position = {site: k for k, site in enumerate(order)}
    sets: list[frozenset[int]] = []
    parent: list[int] = []
    home: dict[int, int] = {}
    for site in reversed(order):
        above = home[min(later[site], key=position.__getitem__)] if later[site] else -1
        if above >= 0 and _worth_merging(sets[above], later[site]):
            sets[above] |= {site}
            home[site] = above
        else:
            home[site] = len(sets)
            sets.append(later[site] | {site})
            parent.append(above)
    return Cover(sets, [(k, p, sets[k] & sets[p]) for k, p in enumerate(parent) if p >= 0])


def _worth_merging(clique: frozenset[int], shared: frozenset[int]) -> bool:
    """Whether one block with a further site costs less than a second block and its overlap."""
    size, overlap = len(clique), len(shared)
    return overlap == size or (size + 1) ** 4 < size**4 + (overlap + 1) ** 4 + overlap**4


def _eliminate(
    sites: list[int], links: list[list[int]]
) -> tuple[list[int], dict[int, frozenset[int]]]:
    """A least-fill order, and the neighbours that each site still has at its turn.

    NetworkX has this heuristic too, but takes time quadratic in the number of sites.
    """
    around: dict[int, set[int]] = {site: set() for site in sites}
    for a, b in links:
        around[a].add(b)
        around[b].add(a)

    def score(site: int) -> tuple[int, int, int]:
        near = around[site]
        fill = sum(len(near - around[other]) - 1 for other in near) if len(near) < 40 else 10**6
        return fill, len(near), site

    heap = sorted(map(score, sites))
    later: dict[int, frozenset[int]] = {}
    while heap:
        entry = heapq.heappop(heap)
        if (site := entry[2]) in later:
            continue
        if entry != (now := score(site)):
            heapq.heappush(heap, now)
            continue
        later[site] = near = frozenset(around.pop(site))
        for other in near:
            around[other] |= near
            around[other] -= {site, other}
        for other in near:
            heapq.heappush(heap, score(other))
    return list(later), later
