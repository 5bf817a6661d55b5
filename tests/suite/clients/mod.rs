//! Who is being limited: top clients, labels, bans that hold everywhere, and letting a client back in.

mod everywhere;
mod labels;
mod pardons;
mod top;

use std::time::Duration;

use tower_weir::{Ban, Client};

const HOUR: Duration = Duration::from_secs(3_600);
const BAN: Ban = Ban::lasting(HOUR);

/// Each one's label, requests and refusals.
fn figures(clients: &[Client]) -> Vec<(&str, u64, u64)> {
    clients.iter().map(|it| (it.label(), it.requests(), it.refused())).collect()
}
