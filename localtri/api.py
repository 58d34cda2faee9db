"""`Engine`: the one object that a program, or a front end, needs."""

import functools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from localtri.cache.planner import Plan
from localtri.chat.answer import Answer, TextStream
from localtri.chat.defaults import Defaults
from localtri.chat.detokenizer import Detokenizer
from localtri.chat.messages import normalise
from localtri.chat.reasoning import ReasoningSplitter
from localtri.chat.stops import StopScanner
from localtri.chat.template import Prompt, Template
from localtri.engine import loading
from localtri.engine.backend import Backend
from localtri.engine.context import Context
from localtri.engine.kept import KeptContexts
from localtri.engine.runtime import Runtime
from localtri.errors import ContextLengthError, InputError
from localtri.events import Event, Report, ignore
from localtri.models.checkpoint import open_checkpoint
from localtri.options import Options


class Engine:
    """A loaded model. Use it from one thread at a time."""

    def __init__(self, runtime: Runtime, template: Callable[[], Template], defaults: Defaults) -> None:
        self._runtime = runtime
        self._template = template  # opened on first use: feeding tokens needs no tokenizer
        self._defaults = defaults
        self._kept = KeptContexts(runtime)

    @staticmethod
    def load(model: str | Path, *, report: Report = ignore, **options: Any) -> "Engine":
        """Load a catalog name, a Hub id or a folder. `report` hears of progress and warnings.

        The options are those of the command line, with underscores.
        """
        backend = Backend.choose(Options().updated(**options), report)
        checkpoint = open_checkpoint(model)
        template = functools.cache(Template.load)
        runtime, shards = loading.load(
            checkpoint, backend, lambda folder: template(folder).encode_plain, report
        )
        return Engine(
            runtime, lambda: template(shards.folder), Defaults.read(shards.folder, checkpoint.config)
        )

    @property
    def name(self) -> str:
        return self._runtime.decoder.spec.name

    @property
    def plan(self) -> Plan:
        return self._runtime.plan

    @property
    def template(self) -> Template:
        return self._template()

    @property
    def end_tokens(self) -> frozenset[int]:
        return self._defaults.end_tokens | self.template.end_tokens

    def context(self) -> Context:
        """An empty token sequence with a cache of its own."""
        return Context(self._runtime)

    def load_context(self, path: str | Path) -> Context:
        """What `Context.save` wrote. It is refused if it is damaged, or if the model or options differ."""
        return Context.load(self._runtime, path)

    def chat(
        self,
        messages: Sequence[Mapping[str, Any]],
        *,
        system: str | None = None,
        think: bool | None = None,
        cancel: threading.Event | None = None,
        **sampling: Any,
    ) -> Iterator[Event]:
        """Answer an OpenAI-style message list. The last event is an `End`.

        `system` replaces the list's own system message. Setting `cancel` ends the answer within a token,
        or a chunk of the prompt. A start that it shares with a recent request is not computed again.
        """
        turns = normalise(messages)
        if system is not None:
            turns = normalise([{"role": "system", "content": system}]) + turns[turns[0]["role"] == "system" :]
        prompt = self.template.render(turns, think)
        stream = Detokenizer(self.template.tokenizer), ReasoningSplitter(prompt.in_reasoning)
        return self._answer(prompt, *stream, cancel, sampling)

    def complete(
        self, text: str, *, cancel: threading.Event | None = None, **sampling: Any
    ) -> Iterator[Event]:
        """Continue a text as it is, with no chat template."""
        tokens = self.template.encode(text)
        return self._answer(
            Prompt(tokens, False), Detokenizer(self.template.tokenizer, tokens), None, cancel, sampling
        )

    def _answer(
        self,
        prompt: Prompt,
        detokenizer: Detokenizer,
        splitter: ReasoningSplitter | None,
        cancel: threading.Event | None,
        options: dict[str, Any],
    ) -> Iterator[Event]:
        """Refuses a bad request at once; the work starts with the first event."""
        sampling = self._defaults.sampling.updated(**options)
        room = self.plan.model.context - len(prompt.token_ids)
        if room < 1:
            raise ContextLengthError(len(prompt.token_ids) + (room == 0), self.plan.model.context)
        if not prompt.token_ids:
            raise InputError("The prompt is empty. Give some text to continue.")
        stream = TextStream(detokenizer, splitter, StopScanner(sampling.stop_strings))
        ends = self.end_tokens

        def events() -> Iterator[Event]:
            # The last token is always read, since its logits start the answer.
            with self._kept.borrow(prompt.token_ids[:-1]) as context:
                yield from Answer(
                    context, prompt, sampling, stream, ends, room, cancel or threading.Event()
                ).events()

        return events()
