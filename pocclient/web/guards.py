"""Which requests the gateway answers, and what it lets a browser do with the answers."""

import ipaddress
import os
import ssl
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from yarl import URL

from .. import InvalidArgument

File = str | os.PathLike[str]

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Permissions-Policy": "microphone=(self), camera=(), geolocation=()",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
    "Server": "pocclient",
}


@dataclass(frozen=True)
class Site:
    """The addresses under which the page is ours: loopback, our certificate's, and a proxy's."""

    tls: ssl.SSLContext | None
    names: tuple[str, ...]
    public: URL | None

    @classmethod
    def of(cls, host: str, cert: File | None, key: File | None, public_url: str | None) -> "Site":
        if key is not None and cert is None:
            raise InvalidArgument("A key needs its certificate. Give both.")
        if not (is_loopback(host) or cert or public_url):
            raise InvalidArgument(
                f"Serving on {host or 'every address'} needs TLS: passwords would travel in the "
                "clear, and browsers would withhold the microphone. Give a certificate and key "
                "(--cert, --key), or the https address of a proxy in front (--public-url)."
            )
        tls, names = _load(cert, key) if cert else (None, ())
        return cls(tls, names, _public(public_url) if public_url else None)

    @property
    def scheme(self) -> str:
        return "https" if self.tls else "http"

    def is_our_host(self, header: str) -> bool:
        """Another name that leads here is somebody's DNS rebinding, or a mistake."""
        host = _host_of(f"http://{header}")
        public = self.public and self.public.raw_host
        # A proxy may name us by our address, and an address cannot be rebound.
        by_address = (self.tls or self.public) and _address(host)
        return bool(host) and bool(self._is_named(host) or host == public or by_address)

    def is_our_origin(self, origin: str, host_header: str) -> bool:
        """A browser lets any site open a socket to us, but tells which site it was."""
        if self.public and origin.lower() == str(self.public.origin()):
            return True
        secure = self.tls is not None or is_loopback(_host_of(origin))
        return secure and origin.lower() == f"{self.scheme}://{host_header.lower()}"

    def visitor_address(self, peer: str, forwarded_for: str) -> str:
        """Whom to hold to account for a login. One IPv6 subscriber has a whole /64."""
        proxied = self.public is not None and self.tls is None
        address = (proxied and _address(forwarded_for.rpartition(",")[2].strip())) or _address(peer)
        if isinstance(address, ipaddress.IPv6Address):
            return str(address.ipv4_mapped or ipaddress.ip_network((int(address), 64), False))
        return str(address)

    def _is_named(self, host: str) -> bool:
        return is_loopback(host) or bool({host, f"*.{host.partition('.')[2]}"} & set(self.names))


def is_loopback(host: str) -> bool:
    address = _address(host)
    return address.is_loopback if address else host.lower() == "localhost"


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _host_of(url: str) -> str:
    try:
        parsed = URL(url)
        return "" if "@" in url or parsed.path_qs not in ("", "/") else parsed.raw_host or ""
    except ValueError:
        return ""


def _public(text: str) -> URL:
    try:
        url = URL(text)
        if url.scheme == "https" and url.raw_host and url.port and not url.user:
            return url
    except ValueError:
        pass
    raise InvalidArgument(
        f"The public address {text!r} is not an https one. Write https://radio.example.org/."
    )


def _load(cert: File, key: File | None) -> tuple[ssl.SSLContext, tuple[str, ...]]:
    def no_passphrase() -> str:
        raise InvalidArgument("The key is encrypted. Give one without a passphrase.")

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(cert, key, no_passphrase)
        return context, _names_in(Path(cert).read_bytes())
    except OSError as error:
        cause = "they are not a pair in PEM" if isinstance(error, ssl.SSLError) else error.strerror
        raise InvalidArgument(
            f"Cannot use the certificate {os.fspath(cert)!r} with the key "
            f"{os.fspath(key or cert)!r}: {cause}. Check both files."
        ) from None


def _names_in(pem: bytes) -> tuple[str, ...]:
    try:
        extensions = x509.load_pem_x509_certificate(pem).extensions
        names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (ValueError, x509.ExtensionNotFound):
        return ()
    found = *names.get_values_for_type(x509.DNSName), *names.get_values_for_type(x509.IPAddress)
    return tuple(str(name).lower() for name in found)
