"""Where an installation keeps its data, as the environment says."""

import os
import re
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Self
from urllib.parse import urlsplit

if TYPE_CHECKING:
    import ssl


class SetupError(Exception):
    """The service cannot start as configured. The message says what to do."""


SMTP_PORTS = {"smtp": 25, "smtps": 465, "smtp+plain": 25}
# A plain address, with nothing that could start another address or header.
EMAIL_ADDRESS = r"^[A-Za-z0-9!#$%&'*+/=?^_{|}~.-]+@[A-Za-z0-9-]+([.][A-Za-z0-9-]+)*$"
_PEM = re.compile("-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)


@dataclass(frozen=True)
class Outbound:
    """Whom the service may call. By default, nobody."""

    hosts: str = ""  # Between commas
    smtp_url: str | None = field(default=None, repr=False)
    mail_from: str | None = None
    ca_file: str | None = None  # Authorities to trust as well as the system's
    public_url: str | None = None  # The service's own address, for the links that it emails

    @property
    def can_mail_links(self) -> bool:
        """Without trusting a request to say where they lead."""
        return self.smtp_url is not None and self.public_url is not None

    @classmethod
    def from_environment(cls) -> Self:
        outbound = cls(
            hosts=os.environ.get("EQUIPOISE_OUTBOUND_HOSTS", ""),
            smtp_url=os.environ.get("EQUIPOISE_SMTP_URL") or None,
            mail_from=os.environ.get("EQUIPOISE_MAIL_FROM") or None,
            ca_file=os.environ.get("EQUIPOISE_CA_FILE") or None,
            public_url=os.environ.get("EQUIPOISE_PUBLIC_URL", "").strip().rstrip("/") or None,
        )
        if outbound.ca_file:
            outbound.tls_context()  # A file that cannot be used stops the start.
        return outbound

    def tls_context(self) -> "ssl.SSLContext":
        """For every call out. It checks the certificate, and the host's name in it."""
        import ssl  # Every command loads this module, and few call out.

        context = ssl.create_default_context()
        if self.ca_file is None:
            return context
        try:
            content = Path(self.ca_file).expanduser().read_bytes()
            # Text around the certificates may be in any encoding. With none, the file is DER.
            blocks = _PEM.findall(content.replace(b"\0", b"").decode("latin-1"))
            context.load_verify_locations(cadata="\n".join(blocks) or content)
        except (ssl.SSLError, ValueError, TypeError):
            cause = "holds no certificate that can be read, as PEM or DER"
        except OSError as error:
            cause = f"cannot be read: {error.strerror}"
        else:
            context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # An issuing authority will do.
            return context
        raise SetupError(f"EQUIPOISE_CA_FILE names {self.ca_file}, which {cause}")

    def __post_init__(self) -> None:
        if "/" in self.hosts or "*" in self.hosts:
            raise SetupError(
                "EQUIPOISE_OUTBOUND_HOSTS must list whole host names between commas, such as "
                "edc.example.org,hooks.example.org:8443"
            )
        if self.public_url and (not is_private_url(self.public_url) or "?" in self.public_url):
            raise SetupError(
                "EQUIPOISE_PUBLIC_URL must be the address at which people open the console, such "
                "as https://trials.example.org; only loopback may use http"
            )
        if self.smtp_url is None:
            return
        try:
            url = urlsplit(self.smtp_url)
            is_usable = url.scheme in SMTP_PORTS and url.hostname and url.port != 0
        except ValueError:
            is_usable = False
        if not is_usable:
            raise SetupError(
                "EQUIPOISE_SMTP_URL must be like smtp://USER:PASSWORD@HOST:587, with the password "
                "percent-encoded; smtps:// and smtp+plain:// are the other schemes"
            )
        if not re.fullmatch(EMAIL_ADDRESS, self.mail_from or ""):
            raise SetupError("EQUIPOISE_MAIL_FROM must be the address that email is sent from")


def is_private_url(text: str) -> bool:
    """Whether what is sent there cannot be overheard: it goes by TLS, or stays on loopback."""
    try:
        url = urlsplit(text)
        is_local = url.scheme == "http" and url.hostname in ("localhost", "127.0.0.1", "::1")
        is_plain = url.port != 0 and url.username is None and not url.fragment
    except ValueError:
        return False
    is_usable = bool(url.hostname) and is_plain and re.fullmatch("[!-~]+", text) is not None
    return is_usable and (url.scheme == "https" or is_local)


@dataclass(frozen=True)
class Provider:
    """An OpenID Connect provider, and this service's registration with it."""

    issuer: str
    client_id: str
    client_secret: str | None = field(default=None, repr=False)
    name: str = "single sign-on"

    def __post_init__(self) -> None:
        if not is_private_url(self.issuer) or "?" in self.issuer:
            raise SetupError(
                "EQUIPOISE_OIDC_ISSUER must be the provider's issuer, such as "
                "https://login.example.org/realms/staff; only loopback may use http"
            )
        if not self.client_id:
            raise SetupError("EQUIPOISE_OIDC_CLIENT_ID must be the id that the provider gave you")


@dataclass(frozen=True)
class SignIn:
    """How people get into the console. By default, with a password alone."""

    require_second_factor: str = "no"  # Or "yes", or "passwords" to leave sign-on to the provider
    provider: Provider | None = None

    @classmethod
    def from_environment(cls) -> Self:
        given = {
            each.name: text
            for each in fields(Provider)
            if (text := os.environ.get(f"EQUIPOISE_OIDC_{each.name.upper()}", "").strip())
        }
        return cls(
            os.environ.get("EQUIPOISE_REQUIRE_SECOND_FACTOR", "").strip().lower() or "no",
            Provider(**{"issuer": "", "client_id": "", **given}) if given else None,
        )

    def __post_init__(self) -> None:
        if self.require_second_factor not in ("no", "yes", "passwords"):
            raise SetupError("EQUIPOISE_REQUIRE_SECOND_FACTOR must be yes, passwords or no")

    def needs_second_factor(self, *, by_provider: bool) -> bool:
        wanted = self.require_second_factor
        return wanted == "yes" or (wanted == "passwords" and not by_provider)


@dataclass(frozen=True)
class Settings:
    data_dir: Path
    database_url: str | None = field(default=None, repr=False)
    secret_key: str | None = field(default=None, repr=False)
    cluster: str | None = None
    metrics_token: str | None = field(default=None, repr=False)
    outbound: Outbound = field(default_factory=Outbound)
    sign_in: SignIn = field(default_factory=SignIn)

    @classmethod
    def from_environment(cls) -> Self:
        # The default is the user's, not the working directory's, so every command finds the same.
        shared = os.environ.get("XDG_DATA_HOME") or "~/.local/share"
        data_dir = Path(os.environ.get("EQUIPOISE_DATA_DIR") or Path(shared, "equipoise"))
        return cls(
            data_dir=data_dir.expanduser().absolute(),
            database_url=os.environ.get("EQUIPOISE_DATABASE_URL") or None,
            secret_key=os.environ.get("EQUIPOISE_SECRET_KEY") or None,
            cluster=os.environ.get("EQUIPOISE_CLUSTER") or None,
            metrics_token=os.environ.get("EQUIPOISE_METRICS_TOKEN") or None,
            outbound=Outbound.from_environment(),
            sign_in=SignIn.from_environment(),
        )

    @property
    def key_file(self) -> Path:
        return self.data_dir / "secret.key"

    @classmethod
    def of_existing_database(cls) -> Self:
        """For commands that read: an empty database made by mistake would only mislead."""
        settings = cls.from_environment()
        if settings.database_url is None and not (settings.data_dir / "postgres").is_dir():
            raise SetupError(
                f"there is no database in {settings.data_dir}. "
                "Set EQUIPOISE_DATA_DIR or EQUIPOISE_DATABASE_URL as the service has it."
            )
        return settings

    def make_data_dir(self) -> Path:
        """Create the data directory, private to its owner. One that exists is left as it is."""
        try:
            self.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise self._unusable(error.strerror or str(error)) from error
        if not os.access(self.data_dir, os.W_OK | os.X_OK):
            raise self._unusable("it is not writable")
        return self.data_dir

    def _unusable(self, cause: str) -> SetupError:
        return SetupError(
            f"cannot use the data directory {self.data_dir}: {cause}. "
            "Set EQUIPOISE_DATA_DIR to a directory that you can write to."
        )
