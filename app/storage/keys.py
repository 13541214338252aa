"""The secret key, kept outside the database, that encrypts trials' seeds."""

import hmac
import os
import secrets
import tempfile
from contextlib import suppress
from functools import lru_cache

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt
from sqlalchemy import Connection, Engine, insert, select

from app.storage.files import decode, sync_directory
from app.storage.settings import Settings, SetupError
from app.storage.statements import take_turn
from app.storage.tables import installation

_SHORTEST_KEY = 16
_NONCE_BYTES = 12


class Vault:
    """AES-256-GCM under a key stretched from the secret by scrypt."""

    def __init__(self, secret: str, salt: bytes) -> None:
        derived = _stretched(secret, salt)
        self._cipher = AESGCM(derived[:32])
        self.check = derived[32:]

    def seal(self, plain: bytes, owner: str) -> bytes:
        """Encrypt for `owner`, so that one trial's seed cannot be passed off as another's."""
        nonce = secrets.token_bytes(_NONCE_BYTES)
        return nonce + self._cipher.encrypt(nonce, plain, owner.encode())

    def unseal(self, sealed: bytes, owner: str) -> bytes:
        return self._cipher.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], owner.encode())


@lru_cache(maxsize=2)
def _stretched(secret: str, salt: bytes) -> bytes:
    """Slow by design, and a start, a restore or a worker checks the same key more than once."""
    return Scrypt(salt, length=64, n=2**14, r=8, p=1).derive(os.fsencode(secret))


def open_vault(settings: Settings, engine: Engine) -> Vault:
    """The vault of this database. The first start binds the key to it; later ones check it."""
    with engine.begin() as db:
        take_turn(db, "key")
        if vault := vault_for(db, _configured(settings), _source(settings)):
            return vault
        if _configured(settings) is None:
            _write_key_file(settings, secrets.token_hex(32))
        secret = _configured(settings) or ""
        if len(secret) < _SHORTEST_KEY:
            raise SetupError(
                f"the secret key in {_source(settings)} must have at least {_SHORTEST_KEY} "
                "characters; `openssl rand -hex 32` makes a good one"
            )
        salt = secrets.token_bytes(16)
        vault = Vault(secret, salt)
        db.execute(insert(installation).values(only_row=True, key_salt=salt, key_check=vault.check))
        return vault


def bound_secret(settings: Settings, db: Connection) -> str | None:
    """The configured key, checked to be the database's own. None if it has none yet."""
    secret = _configured(settings)
    return secret if vault_for(db, secret, _source(settings)) else None


def put_back(settings: Settings, db: Connection, carried: bytes | None) -> None:
    """After a restore: check the configured key or, if there is none, install the backup's."""
    if carried is None or _configured(settings) is not None:
        bound_secret(settings, db)
        return
    try:
        secret = _from_file(carried)
    except UnicodeDecodeError:
        raise SetupError("the key in the backup is damaged; nothing was restored") from None
    if vault_for(db, secret, "the key in the backup"):
        _write_key_file(settings, secret)


def vault_for(db: Connection, secret: str | None, source: str = "the key") -> Vault | None:
    """Refuses any secret but the database's own. None if the database has none yet."""
    bound = db.execute(select(installation.c.key_salt, installation.c.key_check)).one_or_none()
    if bound is None:
        return None
    if secret is None:
        raise SetupError(
            f"this database's secret key is missing: restore {source}, or set "
            "EQUIPOISE_SECRET_KEY. Without it, running trials cannot allocate."
        )
    vault = Vault(secret, bound.key_salt)
    if not hmac.compare_digest(vault.check, bound.key_check):
        raise SetupError(f"{source} is not the secret key that this database was set up with")
    return vault


def _source(settings: Settings) -> str:
    return "EQUIPOISE_SECRET_KEY" if settings.secret_key else str(settings.key_file)


def _configured(settings: Settings) -> str | None:
    try:
        if settings.secret_key:
            return settings.secret_key.strip()
        return _from_file(settings.key_file.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, UnicodeDecodeError) as error:
        raise SetupError(f"cannot read the secret key in {settings.key_file}: {error}") from error


def _from_file(content: bytes) -> str:
    return decode(content).replace("\r\n", "\n").replace("\r", "\n").strip()


def _write_key_file(settings: Settings, secret: str) -> None:
    """Put a whole key on disk, or none, before anything is encrypted with it."""
    with tempfile.NamedTemporaryFile("w", encoding="utf-8", dir=settings.make_data_dir()) as draft:
        draft.write(secret + "\n")
        draft.flush()
        os.fsync(draft.fileno())
        with suppress(FileExistsError):
            settings.key_file.hardlink_to(draft.name)
    sync_directory(settings.data_dir)
