"""The steps of a set-up, without a browser."""

from tests.support.pages import fields_of


def unfinished(admin, title):
    """The id of a set-up that has no draft yet."""
    reply = admin.submit("/new-trial/start", title=title, do="go factors")
    return reply.url.path.split("/")[2]


def go_on(admin, page, changes=None, files=None, **more):
    """Send the step that a reply shows, as a browser would, with these fields changed."""
    action = page.text.partition("<main")[2].partition('<form method="post" action="')[2]
    address = action.partition('"')[0] or str(page.url)
    return admin.http.post(address, data=fields_of(page) | (changes or {}) | more, files=files)


def confirm(visitor, review):
    """Press the button of a page that reviews a change."""
    assert "Nothing has been saved yet" in review.text, review.text
    return go_on(visitor, review, confirmed="")
