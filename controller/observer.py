"""What the cell tells those who watch it: the metrics and the live page."""

from typing import Protocol

from controller.dispatch import Dispatch
from tpmppo.model.outcome import Record
from tpmppo.protocol.schedule import Reason


class Observer(Protocol):
    def dispatched(self, dispatch: Dispatch) -> None:
        """A node has accepted a slot's requests, whose uploads start now."""

    def ended(self, record: Record, reason: Reason | None) -> None:
        """Once per request. An answered request is reported as its downlink starts."""
