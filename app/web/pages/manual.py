"""The manual. It needs no session, since someone who cannot sign in needs it too."""

from fastapi import Response
from fastapi.responses import FileResponse

from app.http.problems import NotFound
from app.web import manual
from app.web.page import PageRouter, ThePage

router = PageRouter(is_public=True)


@router.get(f"{manual.ADDRESS}/{{name:path}}")
def read_manual(name: str, page: ThePage) -> Response:
    if (file := manual.files().get(name)) is None:
        raise NotFound("page of the manual")
    if file.suffix == ".md":
        return page.render("manual", chapter=manual.chapter(file), is_index=not name)
    return FileResponse(file, media_type="text/plain" if name.startswith("examples/") else None)
