"""The KKT conditions, checked from ln q alone. Shares no code with the solver."""

import numpy as np

from occupancy import BoxPolytope


def gradient_and_stiffness(regularizer, log_q):
    """phi'(q), the sum of its terms' sizes, and q * phi''(q)."""
    gradient = size = stiffness = 0.0
    for power, weight in zip(regularizer._powers, regularizer._weights, strict=True):
        weight = np.asarray(weight, dtype=float)
        if power == 1:
            term, curve = weight * log_q, weight * np.ones_like(log_q)
        else:
            term = -weight * (power or 1) * np.exp((power - 1) * log_q)
            curve = (power - 1) * term
        gradient, size, stiffness = gradient + term, size + abs(term), stiffness + curve
    return gradient, size, stiffness


@np.errstate(all="ignore")
def kkt_residual(polytope, cost, regularizer, log_q, log_center=None, member=()):
    """The smallest e, about, such that moving each q by a factor 1 +- e makes it optimal.

    Rounding in the costs-to-go is allowed for, at 1e-14 of their size. `member` indexes the batch
    axes, which all inputs must then have.
    """
    layout, boxed = polytope.layout, isinstance(polytope, BoxPolytope)

    def table(tensor, point=False):
        array = tensor.detach().double().cpu().numpy()[member]
        return array[..., None] if point and not boxed else array

    real = layout.triples().numpy()
    ends = (polytope.lower, polytope.upper) if boxed else (polytope.kernel, polytope.kernel)
    lower, upper = (np.where(real, table(end), 0.0) for end in ends)
    log_q, cost = table(log_q, True), table(cost, True)
    live = log_q > -np.inf

    def derivatives(log_point):
        parts = gradient_and_stiffness(regularizer, log_point if boxed else log_point[..., 0])
        return [part if boxed else part[..., None] for part in parts]

    gradient, size, stiffness = derivatives(log_q)
    gradient, size = gradient + cost, size + abs(cost)
    if log_center is not None:
        at_center, center_size, _ = derivatives(table(log_center, True))
        gradient, size = gradient - at_center, size + center_size
    # ln q itself is rounded, which matters where it is huge.
    blur = 1 + 1e-4 * abs(np.where(live, log_q, 0.0))
    slack = np.where(live, stiffness * blur + 1e-6 * size, 0.0)
    gradient = np.where(live, gradient, 0.0)

    log_mass = np.logaddexp.reduce(log_q, -1)
    rows = log_mass > -np.inf
    log_share = log_q - log_mass[..., None] if boxed else np.log(lower)
    log_share = np.where(rows[..., None], log_share, -np.inf)
    share = np.exp(log_share)

    outflow = np.logaddexp.reduce(log_mass, -1)
    inflow = np.logaddexp.reduce(np.logaddexp.reduce(log_mass[..., None] + log_share, 2), 1)
    inflow = np.concatenate([np.log(np.eye(1, layout.width)), inflow[:-1]])
    if (rows != (layout.available.numpy() & (inflow > -np.inf)[..., None])).any():
        return np.inf
    flow = abs(outflow - inflow) / (1 + 1e-4 * abs(outflow))
    errors = [flow[inflow > -np.inf].max()]
    if boxed:
        has_room = lower.sum(-1, keepdims=True) < 1 - 1e-14
        if (rows[..., None] & has_room & (upper > 0) & ~live).any():
            return np.inf
        outside = np.maximum(lower - share, share - upper - 1e-14) / np.maximum(share, 1e-300)
        errors.append((outside / blur)[rows].max())

    value, doubt = np.zeros(layout.width), np.zeros(layout.width)
    for k in reversed(range(layout.horizon)):
        if boxed:
            ahead, wiggle = gradient[k] + value, slack[k] + doubt + 1e-6 * abs(value)
            # No mass may gain by moving from an entry that can give to one that can take.
            near = 1e-11 * blur[k] * share[k]
            gives = live[k] & ((lower[k] == 0) | (share[k] > lower[k] + near))
            takes = live[k] & (share[k] < upper[k] - near - 1e-14)
            gain = (ahead[..., :, None] - ahead[..., None, :]) / (
                wiggle[..., :, None] + wiggle[..., None, :]
            )
            errors.append(gain[gives[..., :, None] & takes[..., None, :]].max(initial=0))
            q_value = (share[k] * ahead).sum(-1) / np.maximum(share[k].sum(-1), 0.5)
            # A share read from two huge logarithms is itself coarse.
            coarse = 1e-3 * (blur[k] - 1) * abs(ahead - q_value[..., None])
            q_doubt = (share[k] * (wiggle + coarse)).sum(-1)
        else:
            q_value = gradient[k, ..., 0] + share[k] @ value
            q_doubt = slack[k, ..., 0] + share[k] @ (doubt + 1e-6 * abs(value))
        # Every action of a state has the same value.
        surest = np.where(rows[k], q_doubt, np.inf).argmin(-1)[:, None]
        value, doubt = (np.take_along_axis(part, surest, -1) for part in (q_value, q_doubt))
        errors.append((abs(q_value - value) / (q_doubt + doubt))[rows[k]].max(initial=0))
        value, doubt = value[:, 0], doubt[:, 0]
    return np.inf if np.isnan(errors).any() else max(errors)
