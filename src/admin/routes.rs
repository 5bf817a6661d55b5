//! From a request to a page, a JSON answer or a change.

use std::collections::HashMap;

use axum_core::body::Body;
use axum_core::response::{IntoResponse, Response};
use http::header::{ALLOW, CONTENT_TYPE, LOCATION};
use http::request::Parts;
use http::{HeaderValue, Method, Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use serde::Serialize;

use super::change::{self, ChangeKind, Done, Fields, required};
use super::fault::AdminFault;
use super::guard;
use super::lookup::{self, LookupReport, Subject};
use super::page::{ClientPage, FaultPage, Frame, OverviewPage, RulePage, html};
use super::report::{LayerReport, Overview, RuleChoice};
use super::settings::AdminSettings;
use crate::error::LookupError;

/// Room for the longest token that a server takes in a header.
const MAX_BODY_BYTES: usize = 128 << 10;

/// What the first page shows of each layer.
const GLANCE: RuleChoice =
    RuleChoice { rule: None, filter: "", most_rules: 25, most_clients: 6, most_bans: 5 };
/// What a rule's own page shows.
const IN_FULL: RuleChoice = RuleChoice { most_clients: 100, most_bans: 100, ..GLANCE };

/// A query or a form, decoded.
struct FormData(HashMap<String, String>);

/// One request, and the page that it has come to.
struct Exchange<'a> {
    settings: &'a AdminSettings,
    request: &'a Parts,
}

pub(super) async fn answer(settings: &AdminSettings, request: Request<Body>) -> Response {
    let (request, body) = request.into_parts();
    let exchange = Exchange { settings, request: &request };
    let path = request.uri.path().trim_matches('/');

    let mut response = if path == "api" || path.starts_with("api/") {
        let answer = exchange.api(path["api".len()..].trim_start_matches('/'), body).await;
        answer.unwrap_or_else(|fault| {
            (fault.status, json(&HashMap::from([("error", fault.message)]))).into_response()
        })
    } else {
        exchange.page(path, body).await.unwrap_or_else(|fault| {
            (fault.status, html(&FaultPage { frame: exchange.frame(), message: fault.message }))
                .into_response()
        })
    };

    if response.status() == StatusCode::METHOD_NOT_ALLOWED {
        let allowed = match path {
            "" => "GET, HEAD, POST",
            "api" => "GET, HEAD",
            _ => "POST",
        };
        response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
    }
    guard::add_headers(response.headers_mut());
    response
}

impl Exchange<'_> {
    async fn page(&self, path: &str, body: Body) -> Result<Response, AdminFault> {
        if !path.is_empty() {
            let message =
                "there is no such page; the admin page is at the path given to nest_service";
            return Err(AdminFault::new(StatusCode::NOT_FOUND, message));
        }
        match self.request.method {
            Method::GET | Method::HEAD => self.view().await,
            Method::POST => self.submit(FormData::parse(&read(body).await?)).await,
            _ => Err(AdminFault::new(StatusCode::METHOD_NOT_ALLOWED, "use GET or POST")),
        }
    }

    async fn view(&self) -> Result<Response, AdminFault> {
        let query = self.query();
        if let Some(name) = query.get("asset") {
            return asset(name);
        }

        let frame = Frame { done: query.get("done").and_then(ChangeKind::named), ..self.frame() };
        let fields = query.fields();
        if fields.id.is_some() {
            let findings = self.look_up(&fields).await?;
            return Ok(html(&ClientPage { frame, findings, is_live: true }));
        }
        if let Some(rule) = query.get("rule") {
            let layer = self.settings.layers.with_rule(query.get("layer"), rule)?;
            let mut layer =
                LayerReport::new(layer, &RuleChoice { rule: Some(rule), ..IN_FULL }).await;
            let rule = layer.rules.pop().ok_or(LookupError::UnknownRule)?;
            return Ok(html(&RulePage { frame, layer, rule }));
        }

        let filter = query.get("filter").unwrap_or_default().trim();
        let selection = RuleChoice { filter: &filter.to_lowercase(), ..GLANCE };
        let overview = self.overview(None, &selection).await;
        Ok(html(&OverviewPage { frame, overview, filter }))
    }

    /// A look-up is a POST too, which keeps a token out of addresses and access logs.
    async fn submit(&self, form: FormData) -> Result<Response, AdminFault> {
        let action = form.get("action").unwrap_or("lookup");
        if action == "lookup" {
            let findings = self.look_up(&form.fields()).await?;
            return Ok(html(&ClientPage { frame: self.frame(), findings, is_live: false }));
        }

        let kind =
            ChangeKind::named(action).ok_or_else(|| AdminFault::bad("there is no such action"))?;
        let done = self.change(kind, &form.fields(), false).await?;
        let mut query = form_urlencoded::Serializer::for_suffix("?".to_owned(), 1);
        query.extend_pairs([("layer", &*done.layer), ("rule", &done.rule), ("done", kind.name())]);
        query.extend_pairs(done.id.map(|id| ("id", id)));
        Ok((StatusCode::SEE_OTHER, [(LOCATION, query.finish())]).into_response())
    }

    async fn api(&self, action: &str, body: Body) -> Result<Response, AdminFault> {
        let kind = ChangeKind::named(action);
        let wrong_method = |message| Err(AdminFault::new(StatusCode::METHOD_NOT_ALLOWED, message));
        match (action, &self.request.method) {
            ("", &Method::GET | &Method::HEAD) => return self.report().await,
            ("", _) => return wrong_method("use GET"),
            _ if kind.is_none() && action != "lookup" => {
                let message =
                    "the routes are api, and under it lookup, reset, ban, lift, pardon and quota";
                return Err(AdminFault::new(StatusCode::NOT_FOUND, message));
            }
            (_, &Method::POST) => {}
            _ => return wrong_method("use POST"),
        }

        let fields = self.json_fields(body).await?;
        match kind {
            Some(kind) => Ok(json(&self.change(kind, &fields, true).await?)),
            None => Ok(json(&self.look_up(&fields).await?)),
        }
    }

    async fn report(&self) -> Result<Response, AdminFault> {
        let query = self.query();
        let layer = query.get("layer");
        if self.settings.layers.named(layer).next().is_none() {
            return Err(AdminFault::new(StatusCode::NOT_FOUND, "no layer has that name"));
        }

        let selection = match query.get("rule") {
            None => {
                RuleChoice { most_rules: usize::MAX, most_clients: 10, most_bans: 10, ..GLANCE }
            }
            Some(rule) => {
                self.settings.layers.with_rule(layer, rule)?;
                RuleChoice { rule: Some(rule), most_bans: usize::MAX, ..IN_FULL }
            }
        };
        Ok(json(&self.overview(layer, &selection).await))
    }

    async fn overview(&self, layer: Option<&str>, selection: &RuleChoice<'_>) -> Overview {
        let warnings = self.settings.warnings.as_ref().map_or_else(Vec::new, |current| current());
        let mut overview = Overview::new(self.settings.allows_changes(self.request), warnings);
        for layer in self.settings.layers.named(layer) {
            overview.layers.push(LayerReport::new(layer, selection).await);
        }
        overview
    }

    /// With an id, `rule` says whose it is. With a key, it narrows the search.
    async fn look_up(&self, fields: &Fields) -> Result<LookupReport, AdminFault> {
        let layers = &self.settings.layers;
        let layer = fields.layer.as_deref();
        let Some(id) = &fields.id else {
            let rule = fields.rule.as_deref();
            rule.map(|rule| layers.with_rule(layer, rule)).transpose()?;
            let text = required(&fields.key, "key to look up")?;
            return Ok(LookupReport::new(layers, layer, rule, &Subject::Text(text)).await);
        };

        let name = required(&fields.rule, "rule that the id is of")?;
        let layer = layers.with_rule(layer, name)?;
        let rules = layer.rules();
        let rule = rules.set.find(name).ok_or(LookupError::UnknownRule)?;
        let client = lookup::client_by_id(&rules, rule, id, "")?;
        let subject = Subject::Value { value: client.key(), of_rule: name };
        Ok(LookupReport::new(layers, Some(&layer.name), None, &subject).await)
    }

    async fn change(
        &self,
        kind: ChangeKind,
        fields: &Fields,
        is_json: bool,
    ) -> Result<Done, AdminFault> {
        guard::check_sender(self.request, is_json)?;
        if !self.settings.allows_changes(self.request) {
            return Err(AdminFault::new(
                StatusCode::FORBIDDEN,
                "this request may not make changes",
            ));
        }
        change::make(&self.settings.layers, kind, fields, self.request).await
    }

    /// No other site can send this type of content without the browser saying so.
    async fn json_fields(&self, body: Body) -> Result<Fields, AdminFault> {
        let content_type = self.request.headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok());
        let essence = content_type.and_then(|text| text.split(';').next()).unwrap_or_default();
        if !essence.trim().eq_ignore_ascii_case("application/json") {
            let message = "send JSON, with Content-Type: application/json";
            return Err(AdminFault::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message));
        }

        // serde's own message could quote a key.
        serde_json::from_slice(&read(body).await?).map_err(|error| {
            AdminFault::bad(format!(
                "at line {}, column {}: the body must be an object of strings, named from layer, rule, \
                 key, id, length and quota",
                error.line(),
                error.column()
            ))
        })
    }

    fn query(&self) -> FormData {
        FormData::parse(self.request.uri.query().unwrap_or_default().as_bytes())
    }

    fn frame(&self) -> Frame<'_> {
        Frame {
            allows_changes: self.settings.allows_changes(self.request),
            sign_in_url: self.settings.sign_in_url.as_deref(),
            has_several_layers: self.settings.layers.has_several(),
            done: None,
        }
    }
}

impl FormData {
    fn parse(bytes: &[u8]) -> Self {
        Self(form_urlencoded::parse(bytes).into_owned().collect())
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    fn fields(&self) -> Fields {
        let field = |name| self.0.get(name).cloned();
        Fields {
            layer: field("layer"),
            rule: field("rule"),
            key: field("key"),
            id: field("id"),
            length: field("length"),
            quota: field("quota"),
        }
    }
}

async fn read(body: Body) -> Result<bytes::Bytes, AdminFault> {
    let collected = Limited::new(body, MAX_BODY_BYTES).collect().await;
    collected.map(|body| body.to_bytes()).map_err(|_| {
        AdminFault::new(StatusCode::PAYLOAD_TOO_LARGE, "the body is cut short, or over 128 KiB")
    })
}

fn json(value: &impl Serialize) -> Response {
    match serde_json::to_vec(value) {
        Ok(bytes) => ([(CONTENT_TYPE, "application/json")], bytes).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

fn asset(name: &str) -> Result<Response, AdminFault> {
    let (content_type, text) = match name {
        "style" => (
            "text/css; charset=utf-8",
            concat!(include_str!("theme.css"), include_str!("page.css")),
        ),
        "script" => ("text/javascript; charset=utf-8", include_str!("page.js")),
        "icon" => ("image/svg+xml", include_str!("icon.svg")),
        _ => return Err(AdminFault::new(StatusCode::NOT_FOUND, "there is no such asset")),
    };
    Ok(([(CONTENT_TYPE, content_type)], text).into_response())
}
