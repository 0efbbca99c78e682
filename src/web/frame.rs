//! What every page has around it.

use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};

use super::Site;

impl Site {
    pub(super) fn link(&self, path: &str) -> String {
        format!("{path}?token={}", self.token)
    }
}

pub fn page(site: &Site, title: &str, is_live: bool, content: Markup) -> Html<String> {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                @if is_live { meta http-equiv="refresh" content="30"; }
                title { (title) " · kithfs" }
                link rel="icon" href="data:,";
                link rel="stylesheet" href=(site.link("/style.css"));
            }
            body {
                nav {
                    strong { "kithfs" }
                    a href=(site.link("/")) { "Status" }
                    a href=(site.link("/snapshots")) { "Old versions" }
                    a href=(site.link("/metrics")) { "Metrics" }
                }
                main { (content) }
            }
        }
    };
    Html(page.into_string())
}

pub fn failure(site: &Site, code: StatusCode, cause: &str) -> Response {
    let content = html! { section.verdict.at-risk { h1 { "That did not work" } p { (cause) } } };
    (code, page(site, "That did not work", false, content)).into_response()
}
