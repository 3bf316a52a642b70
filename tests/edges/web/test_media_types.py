import mimetypes

import pytest


@pytest.mark.parametrize(
    ("file", "media_type"),
    [("app.js", "text/javascript"), ("base.css", "text/css"), ("icon.svg", "image/svg+xml")],
)
def test_the_page_keeps_its_media_types_whatever_windows_has_registered(serve, file, media_type):
    mimetypes.add_type("text/plain", f".{file.partition('.')[2]}")
    assert serve().get(f"/page/{file}").headers["content-type"].startswith(media_type)
