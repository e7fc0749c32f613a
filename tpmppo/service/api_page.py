"""The API page at `/docs`. Its scripts come from a package, since an edge site may have no internet."""

from importlib.resources import files
from typing import Any

from fastapi import FastAPI, Response
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.staticfiles import StaticFiles

_KEY_SCHEME = {"type": "http", "scheme": "bearer", "description": "Only if the cell has keys."}


def add_api_page(app: FastAPI, keyed_paths: tuple[str, ...]) -> None:
    """The page has a place for a key, which it sends to the routes under `keyed_paths`."""
    app.mount("/docs/static", StaticFiles(directory=str(files("fastapi_offline") / "static")))
    plain_document = app.openapi

    def document() -> dict[str, Any]:
        made = plain_document()
        for path, operations in made["paths"].items():
            for operation in operations.values() if path.startswith(keyed_paths) else ():
                made["components"]["securitySchemes"] = {"key": _KEY_SCHEME}
                operation["security"] = [{"key": []}, {}]  # The empty one makes the key optional.
        return made

    app.openapi = document  # type: ignore[method-assign]

    @app.get("/docs", include_in_schema=False)
    async def page() -> Response:
        static = f"{app.root_path}/docs/static"
        return get_swagger_ui_html(
            openapi_url=f"{app.root_path}/openapi.json",
            title=app.title,
            swagger_js_url=f"{static}/swagger-ui-bundle.js",
            swagger_css_url=f"{static}/swagger-ui.css",
            swagger_favicon_url=f"{static}/favicon.png",
            swagger_ui_parameters={"tryItOutEnabled": True},
        )
