//! One serving of the page: its address, and the frame that all of its pages have.

use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};

use crate::disk::home::Home;
use crate::runtime::Tasks;

pub struct Site {
    pub home: Home,
    pub tasks: Tasks,
    pub port: u16,
    pub token: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Refresh {
    Periodically,
    Never,
}

impl Site {
    pub fn link(&self, path: &str) -> String {
        format!("{path}?token={}", self.token)
    }

    pub fn page(&self, title: &str, refresh: Refresh, content: Markup) -> Html<String> {
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    @if refresh == Refresh::Periodically { meta http-equiv="refresh" content="30"; }
                    title { (title) " · kithfs" }
                    link rel="icon" href="data:,";
                    link rel="stylesheet" href=(self.link("/style.css"));
                }
                body {
                    nav {
                        strong { "kithfs" }
                        a href=(self.link("/")) { "Status" }
                        a href=(self.link("/snapshots")) { "Old versions" }
                        a href=(self.link("/metrics")) { "Metrics" }
                    }
                    main { (content) }
                }
            }
        };
        Html(page.into_string())
    }

    pub fn failure(&self, code: StatusCode, cause: &str) -> Response {
        let content = html! { section.verdict.at-risk { h1 { "That did not work" } p { (cause) } } };
        (code, self.page("That did not work", Refresh::Never, content)).into_response()
    }
}
