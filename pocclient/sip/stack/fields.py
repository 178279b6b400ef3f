"""The values in SIP headers."""

from sipmessage import URI, Address, CSeq, Parameters, Via

__all__ = ["URI", "Address", "CSeq", "Parameters", "Via"]
