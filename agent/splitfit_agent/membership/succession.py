"""What a member holds while its coordinator's CA is being replaced."""

from dataclasses import dataclass

from cryptography import x509
from cryptography.exceptions import InvalidSignature

from splitfit_core.errors import SplitfitError
from splitfit_proto.messages.enrolment_pb2 import Succession
from splitfit_proto.transport.certificates import Holder, same_authority


@dataclass(frozen=True)
class Successor:
    ca: x509.Certificate
    certificate: x509.Certificate
    """The member's own, from that CA."""

    @staticmethod
    def verified(offer: Succession, ca: x509.Certificate, own: x509.Certificate) -> "Successor":
        """Raise unless `ca` vouches for the new CA, and that for the name and key of `own`."""
        try:
            new, link, certificate = map(
                x509.load_der_x509_certificate, (offer.successor, offer.link, offer.certificate)
            )
            link.verify_directly_issued_by(ca)
            certificate.verify_directly_issued_by(new)
            if (
                link.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
                and same_authority(link, new)
                and certificate.public_key() == own.public_key()
                and Holder.of(certificate).name == Holder.of(own).name
            ):
                return Successor(new, certificate)
        except (ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
            pass
        raise SplitfitError("the coordinator offered a new CA that its present one does not sign.")
