//! Why a request to the admin page could not be met.

use http::StatusCode;

use crate::error::{ConfigError, LookupError};

/// A status, and a message that says what to do. It never repeats a key that was typed.
pub(super) struct AdminFault {
    pub(super) status: StatusCode,
    pub(super) message: String,
}

impl AdminFault {
    pub(super) fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into() }
    }

    pub(super) fn bad(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }
}

impl From<ConfigError> for AdminFault {
    fn from(error: ConfigError) -> Self {
        Self::bad(error.to_string())
    }
}

impl From<LookupError> for AdminFault {
    fn from(error: LookupError) -> Self {
        let status = match error {
            LookupError::UnknownRule => StatusCode::NOT_FOUND,
            LookupError::WrongKey | LookupError::RuleHasNoBan => StatusCode::BAD_REQUEST,
            LookupError::Store(_) | LookupError::TooManyBans => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error.to_string())
    }
}
