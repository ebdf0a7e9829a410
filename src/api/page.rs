//! The operator's page. Its files hold nothing of the station's, so they need no token.

use axum::Router;
use axum::http::header;
use axum::routing::get;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Each file's path, media type and text.
const FILES: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/page/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/page/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/page/api.js", SCRIPT, include_str!("page/api.js")),
    ("/page/board.js", SCRIPT, include_str!("page/board.js")),
    ("/page/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/page/history.js", SCRIPT, include_str!("page/history.js")),
    ("/page/line.js", SCRIPT, include_str!("page/line.js")),
    ("/page/main.js", SCRIPT, include_str!("page/main.js")),
    ("/page/tile.js", SCRIPT, include_str!("page/tile.js")),
];

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.iter().fold(Router::new(), |router, &(path, media_type, text)| {
        let headers = [
            (header::CONTENT_TYPE, media_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            // An upgraded daemon must not meet its old page.
            (header::CACHE_CONTROL, "no-store"),
        ];
        router.route(path, get(move || std::future::ready((headers.clone(), text))))
    })
}
