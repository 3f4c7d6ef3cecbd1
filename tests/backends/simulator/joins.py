"""Where threads that part at a branch meet again: at its immediate post-dominator."""

END = -1


def find_joins(successors):
    """Maps each node to the first node that lies on all its paths to END.

    `successors` maps a node to those that may follow it. A node with no path to END is left out.
    This is the iteration of Cooper, Harvey and Kennedy, on the reversed graph.
    """
    order = _postorder_from_end(successors)
    rank = {node: i for i, node in enumerate(order)}
    joins = {END: END}

    def common(a, b):
        while a != b:
            if rank[a] < rank[b]:
                a = joins[a]
            else:
                b = joins[b]
        return a

    changed = True
    while changed:
        changed = False
        for node in reversed(order[:-1]):
            join, *others = (after for after in successors[node] if after in joins)
            for other in others:
                join = common(join, other)
            changed |= joins.get(node) != join
            joins[node] = join
    return joins


def _postorder_from_end(successors):
    predecessors = {node: [] for node in (END, *successors)}
    for node, following in successors.items():
        for after in following:
            predecessors[after].append(node)
    order, seen, path = [], {END}, [(END, iter(predecessors[END]))]
    while path:
        node, remaining = path[-1]
        before = next((before for before in remaining if before not in seen), None)
        if before is None:
            order.append(node)
            path.pop()
        else:
            seen.add(before)
            path.append((before, iter(predecessors[before])))
    return order
