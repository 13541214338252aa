"""The page that asks for a reason before something is done."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fastapi import Response

from app.api.requests import Reason
from app.web.page import Page


@dataclass(frozen=True)
class Question:
    title: str
    explanation: str
    button: str
    is_grave: bool = False


def ask(
    page: Page, question: Question, back: str, act: Callable[[str], object], **context: Any
) -> Response:
    """Once a reason is given, `act` on it and go `back`, unless it answers with a page."""
    if page.is_post:
        with page.attempt():
            answer = act(Reason.model_validate(page.fields("reason")).reason)
            return answer if isinstance(answer, Response) else page.go(back, "saved")
    return page.render("confirm", question=question, back=back, **context)
