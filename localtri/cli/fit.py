"""`localtri fit`: where the memory would go, before any weight is downloaded."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.table import Table

from localtri.cli.display import Status, inert, print_json, results
from localtri.cli.options import AsJson, Given, Model, check
from localtri.errors import ModelError, OptionError
from localtri.events import Notice
from localtri.models import catalog
from localtri.options import Options, parse_size

if TYPE_CHECKING:
    from localtri.cache.planner import Plan

GIB = 2**30
CARD_IN_USE = 3 * GIB // 2  # of a card as sold, by the driver and a desktop


def fit(
    loading: Given,
    model: Model,
    card: Annotated[
        str | None, typer.Option(metavar="NAME", help="Plan for this card, such as rtx4090.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show what fits, and where each GiB goes. With --card or --vram, plan for a card on any machine."""
    options = _on_card(check(loading), card)

    from localtri.cache.pages import archive_ram
    from localtri.engine.backend import Backend
    from localtri.engine.loading import Blueprint
    from localtri.models.checkpoint import open_checkpoint

    with Status() as status:
        backend = Backend.imagine(options) if options.vram is not None else Backend.choose(options, status)
        try:
            blueprint = Blueprint.draw(open_checkpoint(model), backend)
        except ModelError as error:
            if Path(model).exists() or not (entry := catalog.find(model)):
                raise
            status(Notice(f"{error} This plan is from the catalog's shapes."))
            blueprint = Blueprint.draw(entry, backend)
    plan = blueprint.plan
    if as_json:
        facts = {"fits": plan.fits, "context": plan.model.context, "kv_dtype": plan.kv_name}
        named = "budget", "chunk", "host_embedding", "weight_bytes", "kv_bytes", "peak_bytes", "vram_bytes"
        print_json(facts | {name: getattr(plan, name) for name in (*named, "archive_bytes")})
        return
    results.print(_table(plan, archive_ram(options)))
    kept = f"a budget of {plan.budget:,}" if plan.prunes else "all of it resident"
    verdict = f"{blueprint.spec.name} fits: a context of {plan.model.context:,} tokens, with {kept}."
    results.print(f"\n{inert(verdict if plan.fits else str(blueprint.refusal()))}", soft_wrap=True)


def _on_card(options: Options, name: str | None) -> Options:
    if name is None:
        return options
    cards, key = catalog.cards(), "".join(filter(str.isalnum, name.lower()))
    if not (found := cards.get(key) or cards.get(f"rtx{key}")):
        raise OptionError(
            f"Unknown card {name!r}. Give its memory with --vram, or name one of {', '.join(cards)}."
        )
    usable = found.vram_bytes - CARD_IN_USE
    return options.updated(
        vram=usable if options.vram is None else min(parse_size("vram", options.vram), found.vram_bytes)
    )


def _table(plan: "Plan", archive_ram: int) -> Table:
    table = Table("", "GiB", "", box=None, pad_edge=False)
    table.columns[1].justify = "right"

    def row(name: str, size: int, note: str = "") -> None:
        if size:
            table.add_row(f"  {name}", f"{size / GIB:.2f}", note)

    table.add_row("Card" if plan.on_card else "Memory", style="bold")
    row("weights", plan.weight_bytes)
    row("resident cache", plan.kv_bytes, f"{plan.capacity:,} tokens in {plan.kv_name}")
    row("buffers", plan.buffer_bytes + plan.recall_bytes, "for pruning" + " and recall" * plan.recalls)
    row("activations", plan.activation_bytes, f"of a {plan.chunk:,}-token chunk")
    row("reserve", plan.reserve_bytes, "CUDA's context and the allocator's slack")
    row("total", plan.peak_bytes + plan.reserve_bytes, f"of {plan.vram_bytes / GIB:.2f}")
    if plan.host_embedding or plan.archive_bytes:
        table.add_row("Host" if plan.on_card else "As the conversation grows", style="bold")
    row("embeddings", plan.model.weight_bytes - plan.weight_bytes)
    row("archive", min(plan.archive_bytes, archive_ram), f"by {plan.model.context:,} tokens")
    row("archive on disk", max(0, plan.archive_bytes - archive_ram), "past --archive-ram")
    return table
