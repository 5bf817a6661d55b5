//! The admin listener: the library's page, `/metrics`, and the token that allows changes.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use axum::Router;
use axum::extract::{ConnectInfo, Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use base64::prelude::*;
use http::header::{AUTHORIZATION, HOST, WWW_AUTHENTICATE};
use http::uri::Authority;
use http::{HeaderMap, StatusCode};
use sha2::{Digest, Sha256};
use tower_weir::{Admin, Handle, Limiter, Quota};

use crate::config_file::ConfigFile;
use crate::environment::variable;
use crate::notices;

const ADVISED_TOKEN_BYTES: usize = 16;
const GUESSES_A_MINUTE: u32 = 30;

/// The flags of the admin page.
#[derive(clap::Args)]
#[group(id = "admin-page")]
pub(super) struct Arguments {
    /// Serve the admin page and /metrics here: HOST:PORT, or a port on loopback
    #[arg(long = "admin", value_name = "ADDR")]
    pub(super) address: Option<String>,
    /// Let those who give the token in this file make changes. WEIR_ADMIN_TOKEN can hold it instead
    #[arg(long, value_name = "FILE")]
    admin_token_file: Option<PathBuf>,
    /// Write a line for each refusal and each ban, up to 100 of each a second
    #[arg(long)]
    pub(super) log_refusals: bool,
}

/// Decides who may see the page, and who may make changes.
pub(super) struct Door {
    /// Comparing digests takes no time that depends on the token.
    token_digest: Option<[u8; 32]>,
    wrong_guesses: Limiter,
    is_on_loopback: bool,
}

/// A request extension: it has the token.
#[derive(Clone)]
struct Operator;

impl Door {
    pub(super) fn new(arguments: &Arguments, address: SocketAddr) -> Result<Self> {
        let token = match &arguments.admin_token_file {
            Some(path) => {
                let token = ConfigFile::read(path)?.text.trim().to_owned();
                let is_one_line = !token.is_empty() && !token.contains('\n');
                ensure!(
                    is_one_line,
                    "{} must hold the admin token alone, on one line",
                    path.display()
                );
                Some(token)
            }
            None => variable("WEIR_ADMIN_TOKEN"),
        };
        if token.as_ref().is_some_and(|token| token.len() < ADVISED_TOKEN_BYTES) {
            tracing::warn!(
                "the admin token is short enough to guess; make one with `openssl rand -hex 16`"
            );
        }

        let is_on_loopback = address.ip().is_loopback();
        if !is_on_loopback {
            tracing::warn!(
                "the admin page listens on {address}, and anyone who reaches it can see your clients' \
                 addresses; let only operators and your scraper reach the port"
            );
        }
        Ok(Self {
            token_digest: token.map(|token| Sha256::digest(token).into()),
            wrong_guesses: Limiter::new("admin token", Quota::per_minute(GUESSES_A_MINUTE))?,
            is_on_loopback,
        })
    }

    /// `limits` is not empty.
    pub(super) fn router(self, limits: &[Handle]) -> Router {
        let admin = limits[1..].iter().cloned().fold(Admin::new(limits[0].clone()), Admin::and);
        let mut admin = admin
            .allow_changes(|request| request.extensions.get::<Operator>().is_some())
            .warnings_from(notices::standing);
        if self.token_digest.is_some() {
            admin = admin.sign_in_at("sign-in");
        }

        // A browser that has given a password here sends it with the page's own requests too.
        let sign_in = async |request: Request| match request.extensions().get::<Operator>() {
            Some(_) => Redirect::to("./").into_response(),
            None => ask_for_the_token(),
        };
        let pages = Router::new().route("/sign-in", get(sign_in)).fallback_service(admin);
        pages.layer(from_fn_with_state(Arc::new(self), check))
    }
}

async fn check(
    State(door): State<Arc<Door>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    if let Some((wanted, given)) = door.token_digest.zip(given_token(request.headers())) {
        let peer = peer.ip().to_string();
        // The unit is taken first, so that guesses in parallel cannot outrun the limit.
        if let Err(refusal) = door.wrong_guesses.try_acquire(&peer, 1).await {
            return refusal.into_response();
        }
        if Sha256::digest(given)[..] != wanted {
            return ask_for_the_token();
        }
        _ = door.wrong_guesses.refund(&peer, 1).await;
        request.extensions_mut().insert(Operator);
    } else if door.is_on_loopback && !is_local_name(request.headers()) {
        if door.token_digest.is_some() {
            return ask_for_the_token();
        }
        let remedy = "This page is on loopback, so open it by its address or as localhost. Behind a proxy, \
                      have that send Host: localhost, or set a token.\n";
        return (StatusCode::FORBIDDEN, remedy).into_response();
    }
    next.run(request).await
}

/// A bearer token, or the password of any user.
fn given_token(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, value) =
        str::from_utf8(headers.get(AUTHORIZATION)?.as_bytes()).ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(value.trim().into());
    }
    let login = BASE64_STANDARD.decode(value.trim()).ok()?;
    let colon = login.iter().position(|&byte| byte == b':')?;
    Some(login[colon + 1..].trim_ascii().into())
}

/// Any site can point a name of its own at loopback, and so read the page from its visitor's browser.
fn is_local_name(headers: &HeaderMap) -> bool {
    headers.get(HOST).is_none_or(|host| {
        Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
            let name = authority.host().trim_matches(['[', ']']).to_ascii_lowercase();
            !name.contains('.') || name.ends_with(".localhost") || name.parse::<IpAddr>().is_ok()
        })
    })
}

fn ask_for_the_token() -> Response {
    let challenge = [(WWW_AUTHENTICATE, r#"Basic realm="weir", charset="UTF-8""#)];
    let text = "Give the admin token: as the password, with any user name, or as a bearer token.\n";
    (StatusCode::UNAUTHORIZED, challenge, text).into_response()
}
