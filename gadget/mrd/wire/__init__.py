"""The MRD streaming protocol."""

from gadget.mrd.wire.messages import CLOSE, Id, Message, Text, encode, read_messages

__all__ = ["CLOSE", "Id", "Message", "Text", "encode", "read_messages"]
