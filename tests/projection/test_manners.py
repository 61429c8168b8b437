"""The layer behaves as torch layers do."""

import copy
import multiprocessing
import pickle
import threading

import numpy as np
import pytest
import stand_in
import torch
from fuzz import linear_solver
from marks import slow_after
from problems import layout_of, random_box, random_cost, random_log_center, random_polytope
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

from occupancy import BoxPolytope, BregmanProjection, Entropy, Layout, LogBarrier
from occupancy._base.threads import from_queue
from occupancy.environments import decoy
from occupancy.projection.solver.layered.solve import project

LAYOUT = Layout((1, 3, 2, 1), 2)
both_backends = pytest.mark.parametrize("backend", ["numba", "torch"])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@both_backends
def test_batch_axes_broadcast_and_strides_do_not_matter(backend, rng):
    box, layer = random_box(rng, LAYOUT, batch=(2, 1)), BregmanProjection(backend=backend)
    cost = random_cost(rng, box, (3,)).movedim(0, -1).contiguous().movedim(-1, 0)
    weight = torch.tensor([1.0, 2.0]).reshape(2, 1, 1, 1, 1, 1)
    solution = layer.solve(box, cost, regularizer=LogBarrier(weight))
    assert solution.q.shape == (2, 3, *LAYOUT.triple_shape) and solution.status.shape == (2, 3)
    alone = BoxPolytope(LAYOUT, box.lower[1, 0], box.upper[1, 0])
    assert_close(solution.q[1, 2], layer(alone, cost[2].contiguous() / 2))
    assert len(project.signatures) <= 1


@both_backends
def test_an_empty_batch(backend, rng):
    box = random_box(rng, LAYOUT)
    cost = random_cost(rng, box, (0,)).requires_grad_()
    q = BregmanProjection(backend=backend)(box, cost)
    assert q.shape == torch.autograd.grad(q.sum(), cost)[0].shape == cost.shape


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_dtype_is_kept(dtype, rng):
    box = random_box(rng, LAYOUT)
    cost = random_cost(rng, box).to(dtype).requires_grad_()
    solution = BregmanProjection().solve(
        BoxPolytope(LAYOUT, box.lower.to(dtype), box.upper.to(dtype)), cost
    )
    solution.q.square().sum().backward()
    assert solution.q.dtype == solution.log_q.dtype == cost.grad.dtype == dtype


def test_weights_are_parameters_and_copies_agree(rng):
    box = random_box(rng, LAYOUT)
    weight = torch.nn.Parameter(torch.tensor(0.5))
    layer = BregmanProjection(LogBarrier(weight) + Entropy(torch.ones(3)))
    cost = random_cost(rng, box)
    q = layer(box, cost)
    q.square().sum().backward()
    assert list(layer.parameters()) == [weight] and weight.grad != 0
    assert len(layer.state_dict()) == 2
    for twin in (copy.deepcopy((layer, box)), pickle.loads(pickle.dumps((layer, box)))):
        assert torch.equal(twin[0](twin[1], cost), q)
    with torch.inference_mode():
        assert torch.equal(layer(box, cost.clone()), q)


@both_backends
@pytest.mark.parametrize("boxed", slow_after(1, [True, False]))
def test_compile_needs_no_graph_break(backend, boxed, rng):
    polytope, layer = random_polytope(rng, LAYOUT, boxed), BregmanProjection(backend=backend)
    cost = random_cost(rng, polytope, (2,)).requires_grad_()
    center = random_log_center(rng, polytope).exp()

    def loss(cost):
        first = layer.solve(polytope, cost, center=center)
        return (
            layer(polytope, cost, center=first.q, warm=first, regularizer=Entropy(2.0))
            .square()
            .sum()
        )

    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert_close(torch.autograd.grad(compiled(cost), cost), torch.autograd.grad(loss(cost), cost))
    with torch.no_grad():
        assert_close(compiled(cost), loss(cost))
    with pytest.raises(ValueError, match="member 0"):
        compiled(cost * torch.nan)


@both_backends
def test_vmap_and_function_transforms(backend, rng):
    box, layer = random_box(rng, LAYOUT), BregmanProjection(backend=backend)
    cost = random_cost(rng, box, (3,)).requires_grad_()

    def loss(cost):
        return layer(box, cost).square().sum()

    (expected,) = torch.autograd.grad(loss(cost), cost)
    assert_close(
        torch.vmap(lambda c: layer(box, c), in_dims=1)(cost.movedim(0, 1)), layer(box, cost)
    )
    assert_close(torch.autograd.grad(torch.vmap(loss)(cost).sum(), cost)[0], expected)
    assert_close(torch.vmap(torch.func.grad(loss))(cost), expected)
    assert_close(torch.func.jacrev(loss)(cost[0]), expected[0])
    weights = torch.tensor([1.0, 4.0], dtype=torch.float64)
    mapped = torch.vmap(lambda w: layer(box, cost, regularizer=LogBarrier(w)))(weights)
    assert_close(mapped[1], layer(box, cost / 4))


@pytest.mark.parametrize("regularizer", [LogBarrier(), LogBarrier(torch.tensor([1.0, 2.0]))])
def test_a_mapped_gradient_may_build_its_polytope_and_spread_its_weights(regularizer):
    mdp, layer = decoy(), BregmanProjection(regularizer)
    cost = torch.stack([mdp.loss, 2 * mdp.loss]).requires_grad_()

    def loss(cost):
        return layer(mdp.polytope(), cost).square().sum()

    assert_close(torch.vmap(torch.func.grad(loss))(cost), torch.autograd.grad(loss(cost), cost)[0])


def test_a_sparse_polytope_may_be_copied_and_its_dense_copy_differentiated_but_not_changed():
    mdp, layer = decoy(), BregmanProjection()
    flow = mdp.polytope()
    for twin in (copy.deepcopy(flow), pickle.loads(pickle.dumps(flow))):
        assert_close(layer(twin, mdp.loss), layer(flow, mdp.loss))
        kernel = twin.kernel.requires_grad_()
        assert torch.autograd.grad(layer(twin, mdp.loss)[1, 0, 0], kernel)[0].any()
    assert torch.equal(flow.kernel, mdp.kernel)
    compiled = torch.compile(lambda cost: layer(flow, cost), fullgraph=True, backend="eager")
    assert_close(compiled(mdp.loss), layer(flow, mdp.loss))
    flow.kernel.copy_(mdp.attack_kernel)
    with pytest.raises(ValueError, match="changed in place"):
        layer(flow, mdp.loss)


def _solve_in_child(box, cost, queue):
    queue.put(BregmanProjection()(box, cost).numpy())


@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_threads_change_no_bit_and_survive_a_fork(rng):
    box = random_box(rng, layout_of(5, 5, 3))
    cost = random_cost(rng, box, (16,))
    expected = BregmanProjection()(box, cost)
    torch.set_num_threads(2)
    try:
        assert torch.equal(BregmanProjection()(box, cost), expected)
        context = multiprocessing.get_context("fork")
        queue = context.Queue()
        child = context.Process(target=_solve_in_child, args=(box, cost, queue), daemon=True)
        child.start()
        assert np.array_equal(queue.get(timeout=60), expected.numpy())
        child.join()
    finally:
        torch.set_num_threads(1)


def test_the_number_of_threads_is_torchs(two_threads):
    both_at_once, seen = threading.Barrier(2, timeout=60), set()
    from_queue(lambda _: both_at_once.wait(), 2, 1e6)
    torch.set_num_threads(1)
    from_queue(lambda _: seen.add(threading.get_ident()), 64, 1e6)
    assert seen == {threading.get_ident()}


@pytest.mark.parametrize("boxed", slow_after(1, [False, True]))
@pytest.mark.parametrize(
    ("backend", "solver"),
    slow_after(2, [("auto", "blocks"), ("torch", "blocks"), ("torch", "iteration alone")]),
)
def test_a_second_device(second_device, boxed, backend, solver, rng):
    polytope = random_polytope(rng, Layout((1, 2, 1), 2), boxed)
    ends = [polytope.lower, polytope.upper] if boxed else [polytope.kernel]
    cost, results = random_cost(rng, polytope, (2,)), []
    for device in ("cpu", second_device):
        inputs = [tensor.to(device).detach().requires_grad_() for tensor in (cost, *ends)]
        with linear_solver(solver):
            layer = BregmanProjection(backend=backend)
            q = layer(type(polytope)(polytope.layout, *inputs[1:]), inputs[0])
            gradients = torch.autograd.grad(q.square().sum(), inputs)
        assert q.device == inputs[0].device
        results.append([t.cpu() for t in (q, *gradients)])
    assert_close(*results)


def test_the_torch_back_end_has_no_loop_over_members_and_few_syncs(rng):
    """On a device. On the CPU a look at a result is free, and the solver looks often."""
    box, counts = random_box(rng, LAYOUT), []
    cost = random_cost(rng, box)
    with stand_in.plugged_in() as device:
        box = BoxPolytope(LAYOUT, box.lower.to(device), box.upper.to(device))
        for members in (2, 20):
            costs = cost.to(device).expand(members, *cost.shape)
            with stand_in.counting() as count:
                solution = BregmanProjection(backend="torch").solve(box, costs)
            counts.append((count.operations, count.waits_in()))
        steps = int(solution.iterations.max())
    assert counts[0] == counts[1] and 0 < counts[0][1] <= 2 * steps + 5 <= 30


def test_a_layout_made_in_inference_mode_can_be_differentiated_through(rng):
    with torch.inference_mode():
        layout = Layout((1, 2, 1), 2, available=torch.ones(2, 2, 2))
    policy = layout.uniform_policy().requires_grad_()
    random_box(rng, layout).upper_occupancy(policy).sum().backward()
    assert (policy.grad[layout.available] > 0).all()


@both_backends
def test_the_result_may_be_changed_in_place(backend, rng):
    box, layer = random_box(rng, LAYOUT), BregmanProjection(backend=backend)
    for cost in (
        random_cost(rng, box).requires_grad_(),
        random_cost(rng, box, (2,)).requires_grad_(),
    ):
        (expected,) = torch.autograd.grad((2 * layer(box, cost)).square().sum(), cost)
        q = layer(box, cost)
        q *= 2
        assert_close(torch.autograd.grad(q.square().sum(), cost)[0], expected)


@both_backends
def test_a_vectorised_jacobian(backend, rng):
    flow = random_polytope(rng, Layout((1, 2, 1), 2), False)
    layer = BregmanProjection(backend=backend)
    cost, jacobian = random_cost(rng, flow), torch.autograd.functional.jacobian
    assert_close(*(jacobian(lambda c: layer(flow, c), cost, vectorize=v) for v in (True, False)))


@pytest.mark.parametrize("build", [Entropy, lambda w: w * Entropy()], ids=["argument", "factor"])
def test_a_compiled_function_may_build_a_regularizer_with_a_new_weight(build, rng):
    box, layer = random_box(rng, LAYOUT), BregmanProjection()
    cost = random_cost(rng, box)
    torch.compiler.reset()
    project = torch.compile(
        lambda w: layer(box, cost, regularizer=build(w)), fullgraph=True, backend="aot_eager"
    )
    for weight in (1.5, 2.5, 0.25):
        assert_close(project(weight), layer(box, cost, regularizer=Entropy(weight)))


class Model(torch.nn.Module):
    def __init__(self, box):
        super().__init__()
        self.box, self.layer = box, BregmanProjection()

    def forward(self, cost):
        return self.layer(self.box, cost).square().sum()


@pytest.mark.parametrize("strict", [True, False])
def test_an_exported_layer_follows_its_input_and_has_its_gradient(strict, rng):
    model = Model(random_box(rng, LAYOUT))
    example, cost = random_cost(rng, model.box), random_cost(rng, model.box).requires_grad_()
    exported = torch.export.export(model, (example,), strict=strict).module()
    assert_close(exported(cost), model(cost))
    if hasattr(torch.compiler, "is_exporting"):
        assert_close(*(torch.autograd.grad(module(cost), cost) for module in (exported, model)))
    else:  # torch 2.6 cannot tell that the example will not be the only input
        with pytest.raises(RuntimeError, match="recorded without gradients"):
            exported(cost).backward()


@pytest.mark.filterwarnings("ignore")
def test_a_trace_follows_its_input_or_is_refused(rng):
    model = Model(random_box(rng, LAYOUT))
    example, cost = random_cost(rng, model.box, (2,))
    with pytest.raises(RuntimeError, match="cannot record"):
        torch.jit.trace(model, example)
    assert_close(make_fx(model)(example)(cost), model(cost))
    policy = LAYOUT.uniform_policy()
    traced = make_fx(lambda played: model.box.upper_occupancy(played))(0 * policy)
    assert_close(traced(policy), model.box.upper_occupancy(policy))
