//! Each client's peak: the most requests that it sent in any second, minute and hour.
//!
//! The windows slide, as a sliding log's does. An hour of arrivals may not fit in memory, so they are
//! written out, and read again by a leading edge and a trailing one.

use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};

use bytes::Buf;
use tempfile::SpooledTempFile;

use super::clients::{Client, ClientId};
use super::record::{Micros, SECOND};

pub(super) const PERIODS: [Micros; 3] = [SECOND, 60 * SECOND, 3_600 * SECOND];

const ARRIVAL_BYTES: usize = 12;
const BLOCK_BYTES: usize = 4_096 * ARRIVAL_BYTES;

/// Each request's time and client, kept on disk for a second pass.
pub(super) struct Arrivals(BufWriter<SpooledTempFile>);

/// A place in the arrivals.
#[derive(Default)]
struct Edge {
    offset: u64,
    /// The arrivals from here on that have been read, in reverse.
    ahead: Vec<(Micros, ClientId)>,
}

impl Arrivals {
    pub(super) fn new() -> Self {
        Self(BufWriter::with_capacity(BLOCK_BYTES, SpooledTempFile::new(2 << 20)))
    }

    /// They must come in order of time.
    pub(super) fn push(&mut self, time: Micros, client: ClientId) -> io::Result<()> {
        self.0.write_all(&time.to_be_bytes())?;
        self.0.write_all(&client.to_be_bytes())
    }

    /// Sets each client's peaks, and returns those of all of them together.
    pub(super) fn find_peaks(self, clients: &mut [Client]) -> io::Result<[u64; 3]> {
        let mut file = self.0.into_inner()?;
        let mut leading = Edge::default();
        let mut trailing: [Edge; 3] = Default::default();
        // For each client, how many arrivals are in each window now, and the most that there have been.
        let mut counts = vec![[(0_u32, 0_u32); 3]; clients.len()];
        let mut totals = [(0_u64, 0_u64); 3];
        while let Some((now, client)) = leading.take_until(Micros::MAX, &mut file)? {
            for (window, edge) in trailing.iter_mut().enumerate() {
                let (total, total_peak) = &mut totals[window];
                while let Some((_, gone)) = edge.take_until(now - PERIODS[window], &mut file)? {
                    counts[gone as usize][window].0 -= 1;
                    *total -= 1;
                }
                let (count, peak) = &mut counts[client as usize][window];
                *count += 1;
                *peak = (*peak).max(*count);
                *total += 1;
                *total_peak = (*total_peak).max(*total);
            }
        }

        for (client, counts) in clients.iter_mut().zip(counts) {
            client.peaks = counts.map(|(_, peak)| peak);
        }
        Ok(totals.map(|(_, peak)| peak))
    }
}

impl Edge {
    /// The next arrival, unless it is later than `limit`.
    fn take_until(
        &mut self,
        limit: Micros,
        file: &mut SpooledTempFile,
    ) -> io::Result<Option<(Micros, ClientId)>> {
        if self.ahead.is_empty() {
            self.read_block(file)?;
        }
        Ok(self.ahead.pop_if(|(time, _)| *time <= limit))
    }

    #[cold]
    fn read_block(&mut self, file: &mut SpooledTempFile) -> io::Result<()> {
        let mut block = Vec::with_capacity(BLOCK_BYTES);
        file.seek(SeekFrom::Start(self.offset))?;
        self.offset += file.take(BLOCK_BYTES as u64).read_to_end(&mut block)? as u64;
        let arrivals = block.chunks_exact(ARRIVAL_BYTES).rev();
        self.ahead.extend(arrivals.map(|mut bytes| (bytes.get_u64(), bytes.get_u32())));
        Ok(())
    }
}
