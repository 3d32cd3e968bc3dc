"""A tree as indented conditions."""

from bdtr.estimators.rules.trees.tree import Node, Split, TreeRule
from bdtr.estimators.rules.vocabulary import Vocabulary, exact
from bdtr.numerics.kernels.features import Categorical


def conditions(split: Split, words: Vocabulary) -> tuple[str, str]:
    """In words, who goes left and who goes right."""
    name, feature = split.variable, words.features[split.variable]
    if isinstance(feature, Categorical):
        others = [code for code in feature.codes if code not in split.levels]
        return words.levels(name, split.levels), words.levels(name, others)
    if split.cut is None:
        return words.blank(name), f"{name} has a value"
    sides = [f"{name} ≤ {exact(split.cut)}", f"{name} > {exact(split.cut)}"]
    if feature.distinct == 2:
        sides = [words.levels(name, [feature.low]), words.levels(name, [feature.high])]
    if split.blank_goes_left is not None:
        sides[not split.blank_goes_left] += f" or {words.blank(name).removeprefix(f'{name} ')}"
    return sides[0], sides[1]


def tree_lines(rule: TreeRule, words: Vocabulary) -> list[str]:
    def below(node: Node) -> list[str]:
        assert node.split
        lines = []
        for condition, place in zip(
            conditions(node.split, words), (node.left, node.right), strict=True
        ):
            child = rule.nodes[place]
            if child.leaf:
                lines.append(f"if {condition}: give {words.first_allowed(child.leaf.ranking)}")
            else:
                lines += [f"if {condition}:", *(f"  {line}" for line in below(child))]
        return lines

    root = rule.nodes[0]
    if root.leaf:
        return [f"give {words.first_allowed(root.leaf.ranking, ' to everyone')}"]
    return below(root)
