"""What every codec provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from ...model import PayloadFormat
from ..resample import Samples
from .framing import Framing


class Encoder(ABC):
    """Turns one packet's worth of samples into an RTP payload."""

    lookahead = 0
    """Samples that stay inside the encoder until more follow."""

    @abstractmethod
    def encode(self, samples: Samples) -> bytes: ...

    @abstractmethod
    def reset(self) -> None:
        """Forget the last burst's sound."""

    def expect_loss(self, fraction: float) -> None:  # noqa: B027
        """Adapt to a path that loses this share of the packets."""

    def hear(self, payload: bytes) -> None:  # noqa: B027
        """Look for requests to the encoder in a received payload of the same format."""


class Decoder(ABC):
    """Turns one burst's payloads into samples at `rate`."""

    rate: int

    @abstractmethod
    def decode(self, payload: bytes) -> Samples:
        """Raises ParseError if the payload is damaged."""

    @abstractmethod
    def conceal(self, count: int) -> Samples:
        """Make up exactly `count` samples in place of audio that is missing."""

    def without_start(self, payload: bytes, seconds: float) -> bytes:
        """`payload` less the frames that it repeats from the `seconds` last heard; maybe empty."""
        return payload

    def mark(self) -> None:  # noqa: B027
        """Remember the state, where the codec allows it."""

    def return_to_mark(self) -> bool:
        """Forget what has been concealed since `mark`. Return whether the codec could."""
        return False

    def can_recover(self, following: bytes) -> bool:
        """Whether `recover` would give anything. It decodes nothing."""
        return False

    def recover(self, following: bytes) -> Samples | None:
        """Rebuild the lost frame before `following` from its redundancy, if it has any."""
        return None


@dataclass(frozen=True)
class Codec:
    """A codec, with the format that it has in direct mode and in our offers."""

    format: PayloadFormat
    rate: int
    """Of the samples; G.722's differs from its RTP clock."""
    ptimes: tuple[int, ...]
    """The packet lengths that we can send, in milliseconds."""
    encoder: Callable[[PayloadFormat], Encoder]
    decoder: Callable[[PayloadFormat], Decoder]
    framing: Callable[[bool], Framing]
    """Given whether the payloads are octet-aligned."""
    missing: Callable[[], str | None] = lambda: None
    """Says what to install, if the codec cannot be used on this machine."""
    adopt: Callable[[Mapping[str, str]], Mapping[str, str] | None] = lambda theirs: {}
    """Given the other end's fmtp, the fmtp for both ends, or None if we cannot work with it."""
    modes: Callable[[Mapping[str, str]], Sequence[int]] = lambda parameters: ()
    """The bit rate modes that an fmtp allows, if the codec has any."""
    variants: tuple[PayloadFormat, ...] = ()
    """Further formats to offer."""
