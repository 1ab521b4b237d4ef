"""The status page's routes, and the server that answers them on the coordinator's event loop."""

import asyncio
import logging
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from splitfit_coordinator.web.pages import curves
from splitfit_coordinator.web.pages.rendering import render, static
from splitfit_coordinator.web.status import metrics
from splitfit_coordinator.web.status.access import Access
from splitfit_coordinator.web.status.views import JobDetail, Views
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.results.shown.learning_curve import LearningCurve
from splitfit_state.folder import cause

log = logging.getLogger(__name__)

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Server": "splitfit",
    "X-Content-Type-Options": "nosniff",
}


@asynccontextmanager
async def serving_status(
    views: Views, access: Access, other_names: Collection[str] = ()
) -> AsyncIterator[int]:
    """Yields the port. `other_names` may stand in a Host header, beside the one listened on."""
    app = web.Application(middlewares=[_guard(access, other_names)])
    app.add_routes(_routes(views))
    app.on_response_prepare.append(_add_headers)
    # aiohttp's own log quotes malformed headers, and one of those may hold the token.
    unheard = logging.Logger("unheard", logging.CRITICAL)
    runner = web.AppRunner(app, access_log=None, logger=unheard, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, access.host.strip("[]"), access.port).start()
        except OSError as error:
            failure = f"cannot serve the status page on {access.host}:{access.port}"
            raise SplitfitError(f"{failure}: {cause(error)}.") from None
        yield runner.addresses[0][1]
    finally:
        await runner.cleanup()


def _guard(access: Access, other_names: Collection[str]) -> Middleware:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if not access.knows_host(request.headers.get("Host", ""), other_names):
            raise web.HTTPMisdirectedRequest(
                text="The status page does not go by that name; use the host of --http.\n"
            )
        if not access.admits(request.headers.get("Authorization", "")):
            raise web.HTTPUnauthorized(
                headers={"WWW-Authenticate": 'Basic realm="splitfit"'},
                text="Give the token as the password, with any user name, or as a bearer token.\n",
            )
        try:
            return await handler(request)
        except web.HTTPException:
            raise
        except Exception:
            log.exception("the status page could not answer")
            raise web.HTTPInternalServerError(text="See the coordinator's log.\n") from None

    return guard


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _routes(views: Views) -> list[web.RouteDef]:
    """Drawing happens in other threads, since thousands of sites or rounds make it slow."""

    async def detail(request: web.Request) -> JobDetail:
        try:
            return await views.job(request.match_info["job"])
        except InputError:
            raise web.HTTPNotFound(text="There is no such job.\n") from None

    async def overview_page(_: web.Request) -> web.Response:
        now = await views.overview()
        page = await asyncio.to_thread(render, "overview.html", **msgspec.structs.asdict(now))
        return _response(page, "text/html")

    async def overview_json(_: web.Request) -> web.Response:
        return _response(msgspec.json.encode(await views.overview()), "application/json")

    async def job_page(request: web.Request) -> web.Response:
        return _response(await asyncio.to_thread(_draw_job, await detail(request)), "text/html")

    async def job_json(request: web.Request) -> web.Response:
        return _response(msgspec.json.encode(await detail(request)), "application/json")

    async def measured(_: web.Request) -> web.Response:
        text = await asyncio.to_thread(metrics.exposition, await views.overview())
        return _response(text, metrics.CONTENT_TYPE)

    return [
        web.get("/", overview_page),
        web.get("/status.json", overview_json),
        web.get("/jobs/{job}.json", job_json),
        web.get("/jobs/{job}", job_page),
        web.get("/metrics", measured),
        _static_route("style.css", "text/css"),
        _static_route("live.js", "text/javascript"),
    ]


def _static_route(name: str, content_type: str) -> web.RouteDef:
    text = static(name)

    async def answer(_: web.Request) -> web.Response:
        return _response(text, content_type)

    return web.get(f"/static/{name}", answer)


def _draw_job(job: JobDetail) -> str:
    latest, summary = job.history[-1] if job.history else None, job.result
    if job.status.network:
        curve = LearningCurve(job.history, summary.held_out if summary else None)
        charts = curves.learning(curve, summary.best_round if summary else None)
    else:
        curve, charts = None, curves.convergence(job.history)
    return render(
        "job.html", job=job.status, latest=latest, curve=curve, charts=charts, summary=summary
    )


def _response(body: str | bytes, content_type: str) -> web.Response:
    data = body.encode() if isinstance(body, str) else body
    return web.Response(body=data, content_type=content_type, charset="utf-8")
