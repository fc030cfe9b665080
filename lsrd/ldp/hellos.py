"""Reading a Hello, and refusing one that is bad in itself (RFC 5036, 3.5.2; RFC 7552, 6.1)."""

from typing import NamedTuple

from lsrd.wire.address import (
    IPV4_FAMILY,
    Address,
    family,
    format_address,
    is_global_scope,
    unpack_address,
)
from lsrd.wire.ldp.codes import LdpError, MessageType, StatusCode
from lsrd.wire.ldp.message import LdpId, Message, take_pdu
from lsrd.wire.ldp.tlv import (
    ConfigurationSequence,
    DualStack,
    HelloParameters,
    Ipv6TransportAddress,
    TransportAddress,
)


class Hello(NamedTuple):
    lsr_id: Address
    transport: Address
    parameters: HelloParameters
    sequence: int | None
    source: Address
    preference: int | None
    """The family that a dual-stack sender prefers; 0 for one that we do not know."""


class UnacceptableError(Exception):
    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def read_hello(source: Address, data: bytes) -> Hello:
    try:
        sender, message = _decode(data)
        parameters = message.require(HelloParameters)
    except LdpError as error:
        raise UnacceptableError("malformed", str(error)) from None
    if sender.label_space:
        raise UnacceptableError("label_space", f"{sender} is not a platform-wide label space")
    transport = source
    if family(source) == IPV4_FAMILY:
        transport = (message.find(TransportAddress) or TransportAddress(source)).address
    elif given := message.find(Ipv6TransportAddress):
        transport = unpack_address(given.octets)
    if not is_global_scope(transport):
        raise UnacceptableError("transport_address", f"{format_address(transport)} is unusable")
    sequence, dual = message.find(ConfigurationSequence), message.find(DualStack)
    number, preference = sequence.number if sequence else None, dual.family if dual else None
    return Hello(sender.lsr_id, transport, parameters, number, source, preference)


def _decode(data: bytes) -> tuple[LdpId, Message]:
    pdu = take_pdu(bytearray(data))
    if pdu is None:
        raise LdpError(StatusCode.BAD_PDU_LENGTH, "the PDU is cut short")
    frame = next(pdu.frames())
    if frame.kind != MessageType.HELLO:
        raise LdpError(StatusCode.UNKNOWN_MESSAGE_TYPE, f"message {frame.kind:#06x} over UDP")
    message = frame.decode()
    message.reject_unknown()
    return pdu.sender, message
