"""A network as tables of text."""

from splitfit.outputs.model_text import who
from splitfit_core.results.network import NetworkResult
from splitfit_core.text import aligned, counted


def summary(network: NetworkResult) -> str:
    fit, held_out = network.fit, network.held_out
    left_out = f", and {len(network.left_out)} frozen that are left out" * bool(network.left_out)
    rows = [
        ("status", fit.outcome),
        ("model", network.options.installed),
        ("tensors", f"{len(network.tensors)}{left_out}"),
        ("rounds", f"{fit.rounds}{' (stopped early)' * fit.stopped_early}"),
    ]
    if fit.best_round is not None:
        rows.append(("weights", f"the best scored, after {counted(fit.best_round, 'round')}"))
    # A fleet's count is scaled up from one draw of devices, and a private count has noise.
    about = "about " * bool(fit.fleet or network.privacy)
    rows += [("rows", f"{about}{fit.rows}" if fit.rows else "not counted"), *who(fit)]
    if held_out is not None:
        rows += [("held-out rows", str(held_out.rows)), ("held-out loss", f"{held_out.loss:.6g}")]
        if held_out.accuracy is not None:
            rows.append(("held-out accuracy", f"{held_out.accuracy:.2%}"))
    if (privacy := network.privacy) is not None:
        spent = f"epsilon {privacy.epsilon:.4g}, delta {privacy.delta:g}"
        noise = f"multiplier {privacy.noise_multiplier:.4g}, clip {privacy.clip:g}"
        batches = f", batch share {privacy.batch_share:g}" * (privacy.unit == "row")
        rows += [
            ("privacy", f"{spent}, for each {privacy.unit}"),
            ("noise", f"{noise}, {counted(privacy.steps, 'step')}{batches}"),
            ("trusts", privacy.trusts),
        ]
    return aligned(rows)


def tensors(network: NetworkResult) -> str:
    rows = [
        (name, str(values.dtype), " x ".join(map(str, values.shape)) or "scalar")
        for name, values in sorted(network.tensors.items())
    ]
    rows += [(name, "left out", f"SHA-256 {digest}") for name, digest in network.left_out.items()]
    return aligned([("tensor", "type", "shape"), *rows])
