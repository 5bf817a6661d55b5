//! The admin page and its JSON.

mod api;
#[cfg(unix)]
mod browser;
mod guards;
mod page;

use axum::Router;
use axum::body::Body;
use http::Request;
use serde_json::Value;
use tower::ServiceExt;
use tower_weir::{Admin, Ban, Key, Quota, RateLimitBuilder, Rule};

use crate::support::*;

const TOKEN: &str = "sk-live-0123456789";

/// A limit by token or address, and a login that bans.
fn site() -> RateLimitBuilder {
    let api = Rule::new("api", Quota::per_hour(3)).key(Key::bearer().or(Key::ip())).route("/");
    let logins = Rule::new("logins", Quota::per_hour(1)).key(Key::ip()).route("/login");
    limits().rule(api).rule(logins.ban(Ban::lasting(secs(600)))).track_clients()
}

fn with_token() -> Call {
    anyone().header("authorization", format!("Bearer {TOKEN}"))
}

/// An admin page that is mounted under a prefix.
struct Desk(Router);

impl Desk {
    fn new(admin: Admin) -> Self {
        Self(Router::new().nest_service("/ops/limits", admin))
    }

    /// One that allows changes.
    fn of(rig: &Rig) -> Self {
        Self::new(Admin::new(rig.handle()).allow_changes(|_| true))
    }

    async fn send(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &str) -> Reply {
        let mut request = Request::builder().method(method).uri(format!("/ops/limits{path}"));
        for (name, value) in [("host", "ops.example")].iter().chain(headers) {
            request = request.header(*name, *value);
        }
        Reply(
            self.0
                .clone()
                .oneshot(request.body(Body::from(body.to_owned())).unwrap())
                .await
                .unwrap(),
        )
    }

    async fn get(&self, path: &str) -> Reply {
        self.send("GET", path, &[], "").await
    }

    async fn post(&self, action: &str, fields: Value) -> Reply {
        let json = [("content-type", "application/json")];
        self.send("POST", &format!("/api/{action}"), &json, &fields.to_string()).await
    }

    async fn submit(&self, form: &str) -> Reply {
        self.send("POST", "", &[("sec-fetch-site", "same-origin")], form).await
    }

    async fn layer(&self) -> Value {
        self.get("/api").await.json().await["layers"][0].take()
    }

    async fn rule(&self, name: &str) -> Value {
        self.get(&format!("/api?rule={name}")).await.json().await["layers"][0]["rules"][0].take()
    }
}
