"""Which player of a game each value of a graph depends on."""

from torch.fx import Graph, Node

from ._nodes import inputs_of, name_of

MINIMIZER, MAXIMIZER, BOTH = 1, -1, 0


def players_of(graph: Graph, minimized: int) -> dict[Node, int]:
    """For each node that moves. The first `minimized` entries of v are the minimiser's."""
    v = inputs_of(graph)[0]
    players = {v: MINIMIZER if v.meta["shape"][0] == minimized else BOTH}
    for node in graph.nodes:
        if name_of(node) == "slice" and node.args[0] is v:
            start, stop = node.args[2:4]
            own = MAXIMIZER if start >= minimized else BOTH
            players[node] = MINIMIZER if stop <= minimized else own
        elif sides := {players[x] for x in node.all_input_nodes if x in players}:
            players[node] = sides.pop() if len(sides) == 1 else BOTH
    return players
