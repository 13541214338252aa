"""Where an installation keeps its data, as the environment says."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self


class SetupError(Exception):
    """The service cannot start as configured. The message says what to do."""


@dataclass(frozen=True)
class Settings:
    data_dir: Path
    database_url: str | None = field(default=None, repr=False)
    secret_key: str | None = field(default=None, repr=False)
    cluster: str | None = None
    metrics_token: str | None = field(default=None, repr=False)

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
        )

    @property
    def key_file(self) -> Path:
        return self.data_dir / "secret.key"

    def require_database(self) -> None:
        """For commands that read: an empty database made by mistake would only mislead."""
        if self.database_url is None and not (self.data_dir / "postgres").is_dir():
            raise SetupError(
                f"there is no database in {self.data_dir}. "
                "Set EQUIPOISE_DATA_DIR or EQUIPOISE_DATABASE_URL as the service has it."
            )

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
