"""The secret key, kept outside the database, that encrypts trials' seeds."""

import hmac
import os
import secrets
import tempfile
from contextlib import suppress
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt
from sqlalchemy import Engine, insert, select

from app.storage.database import take_turn
from app.storage.settings import Settings, SetupError
from app.storage.tables import installation

_SHORTEST_KEY = 16
_NONCE_BYTES = 12


class Vault:
    """AES-256-GCM under a key stretched from the secret by scrypt."""

    def __init__(self, secret: str, salt: bytes) -> None:
        derived = Scrypt(salt, length=64, n=2**14, r=8, p=1).derive(os.fsencode(secret))
        self._cipher = AESGCM(derived[:32])
        self.check = derived[32:]

    def seal(self, plain: bytes, owner: str) -> bytes:
        """Encrypt for `owner`, so that one trial's seed cannot be passed off as another's."""
        nonce = secrets.token_bytes(_NONCE_BYTES)
        return nonce + self._cipher.encrypt(nonce, plain, owner.encode())

    def unseal(self, sealed: bytes, owner: str) -> bytes:
        return self._cipher.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], owner.encode())


def open_vault(settings: Settings, engine: Engine) -> Vault:
    """The vault of this database. The first start binds the key to it; later ones check it."""
    key_file = settings.data_dir / "secret.key"
    with engine.begin() as db:
        take_turn(db, "key")
        bound = db.execute(select(installation)).one_or_none()
        if settings.secret_key is None and not key_file.exists():
            if bound is not None:
                raise SetupError(
                    f"this database's secret key is missing: restore {key_file}, or set "
                    "EQUIPOISE_SECRET_KEY. Without it, running trials cannot allocate."
                )
            _create_key_file(settings.make_data_dir(), key_file)
        source = "EQUIPOISE_SECRET_KEY" if settings.secret_key else str(key_file)
        secret = (settings.secret_key or _read_key_file(key_file)).strip()
        if bound is not None:
            vault = Vault(secret, bound.key_salt)
            if not hmac.compare_digest(vault.check, bound.key_check):
                raise SetupError(
                    f"{source} is not the secret key that this database was set up with"
                )
            return vault
        if len(secret) < _SHORTEST_KEY:
            raise SetupError(
                f"the secret key in {source} must have at least {_SHORTEST_KEY} characters; "
                "`openssl rand -hex 32` makes a good one"
            )
        salt = secrets.token_bytes(16)
        vault = Vault(secret, salt)
        db.execute(insert(installation).values(only_row=True, key_salt=salt, key_check=vault.check))
        return vault


def _read_key_file(key_file: Path) -> str:
    try:
        return key_file.read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise SetupError(f"cannot read the secret key in {key_file}: {error}") from error


def _create_key_file(directory: Path, key_file: Path) -> None:
    """Put a whole key on disk, or none, before anything is encrypted with it."""
    with tempfile.NamedTemporaryFile("w", dir=directory) as draft:
        draft.write(secrets.token_hex(32) + "\n")
        draft.flush()
        os.fsync(draft.fileno())
        with suppress(FileExistsError):
            key_file.hardlink_to(draft.name)
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
