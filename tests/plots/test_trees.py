from itertools import combinations, product

import pytest
from matplotlib import pyplot

from gkrls_causal.results.trees import Leaf, draw_tree


@pytest.mark.parametrize(
    "name, inches",
    [("age", (7, 2.5)), ("financial.autonomy.index", None), ("HOUSEHOLDINCOMEBEFOREWELFARE", (7, 4))],
)
def test_no_two_texts_of_a_tree_overlap_and_none_loses_a_letter(name, inches):
    conditions = [f"{name} <= 41.25 (or is missing)", f"{name} is one of {{'north', 'south-west', 'east'}}"]
    leaves = [Leaf(path, f"Give {name} counselling\n12.5%", 0) for path in product(conditions, repeat=2)]
    ax = draw_tree(leaves, inches and pyplot.figure(figsize=inches).add_subplot())
    ax.figure.canvas.draw()
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    assert len(boxes) == 10 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    written = {"".join(x.split()) for x in (*conditions, leaves[0].text)}
    assert {"".join(text.get_text().split()) for text in ax.texts} == written
