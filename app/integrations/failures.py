"""How an attempt to call out can fail."""


class Undelivered(Exception):
    """Its message is shown to admins, so it quotes nothing that the other side sent."""

    def __init__(self, message: str, *, is_final: bool = False, wait: float = 0) -> None:
        super().__init__(message)
        self.is_final, self.wait = is_final, wait


class Gone(Undelivered):
    """The receiver wants no more."""

    def __init__(self) -> None:
        super().__init__("The receiver answered 410 Gone. Resend to call it again.", is_final=True)
