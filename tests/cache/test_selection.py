import torch
from hypothesis import given
from hypothesis import strategies as st

from localtri.cache.policies import LayerView, Policy
from localtri.cache.selection import Selector
from localtri_kernels import KV, Kernels


class FirstChannel(Policy):
    def score(self, view):
        return view.kv.keys[..., 0].clone()


@given(
    sinks=st.integers(0, 5),
    recent=st.integers(0, 9),
    free=st.integers(1, 20),
    extra=st.integers(1, 60),
    seed=st.integers(0, 99),
)
def test_the_best_rows_stay_whole_and_few_move(sinks, recent, free, extra, seed):
    torch.manual_seed(seed)
    budget = sinks + recent + free
    rows = budget + extra
    positions = torch.stack([torch.randperm(rows) for _ in range(3)]).int()
    keys = torch.randn(3, rows, 4)
    view = LayerView(0, KV(keys.clone(), positions[..., None].repeat(1, 1, 4).float()), positions, rows)
    selector = Selector(FirstChannel(), budget, sinks, recent, Kernels())

    kept = positions.gather(1, selector.keep_best(view, selector.scores(view)))

    for head in range(3):
        row_of = {position: row for row, position in enumerate(positions[head].tolist())}
        middle = sorted(range(sinks, rows - recent), key=lambda p: -keys[head, row_of[p], 0])
        assert sorted(kept[head].tolist()) == sorted(
            [*range(sinks), *middle[:free], *range(rows - recent, rows)]
        )
        assert torch.equal(view.kv.keys[head, :budget], keys[head, [row_of[p] for p in kept[head].tolist()]])
        assert torch.equal(view.kv.values[head, :budget, 0], kept[head].float())
        assert all(row_of[p] == row or row_of[p] >= budget for row, p in enumerate(kept[head].tolist()))
