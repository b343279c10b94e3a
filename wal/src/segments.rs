//! The slow work on segment files, which a background thread can take off the writer.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::aligned::BLOCK;
use crate::disk::{Access, Disk, remove_if_present};
use crate::position::Position;
use crate::segment::{LogConfig, Segment, SegmentHeader, list_segments, segment_path};

/// Makes the log's next segment and removes its old ones.
pub struct Segments {
    disk: Arc<dyn Disk>,
    config: LogConfig,
    /// Held while a spare is made, and taken before `state`.
    making: Mutex<()>,
    /// Never held across I/O.
    state: Mutex<State>,
}

struct State {
    /// Only ever a durable position, so a segment's existence proves that the log reached the one before it.
    end: Position,
    current_bytes: u64,
    spare: Option<Segment>,
}

impl Segments {
    pub(crate) fn new(
        disk: Arc<dyn Disk>,
        config: LogConfig,
        end: Position,
        current_bytes: u64,
        spare: Option<Segment>,
    ) -> Segments {
        Segments {
            disk,
            config,
            making: Mutex::new(()),
            state: Mutex::new(State { end, current_bytes, spare }),
        }
    }

    /// True once the current segment is over half full and no successor is ready. Does no I/O.
    pub fn wants_spare(&self) -> bool {
        let state = self.state.lock();
        state.spare.is_none() && state.end.offset > state.current_bytes / 2
    }

    /// Makes the current segment's successor durable, unless it is ready. Appends go on meanwhile, until one needs it.
    pub fn prepare_spare(&self) -> io::Result<()> {
        self.spare().map(drop)
    }

    /// Removes the segments numbered below `segment`, oldest first, but never one that the log's end depends on.
    /// The folder is not synced: a segment that comes back after a crash does no harm, and goes next time.
    pub fn remove_before(&self, segment: u64) -> io::Result<()> {
        let end = self.state.lock().end;
        // Until a segment has a batch, only the one before it says at which LSN it starts.
        let needed = if end.offset == BLOCK { end.segment.saturating_sub(1) } else { end.segment };
        for number in list_segments(&*self.disk)?
            .into_iter()
            .take_while(|&number| number < segment.min(needed))
        {
            remove_if_present(&*self.disk, &segment_path(number))?;
        }
        Ok(())
    }

    /// The successor, made now if need be. It stays the spare until [`Segments::advance`] enters it.
    pub(crate) fn spare(&self) -> io::Result<Segment> {
        let _making = self.making.lock();
        let number = match &*self.state.lock() {
            State { spare: Some(spare), .. } => return Ok(spare.clone()),
            State { end, .. } => end.segment + 1,
        };
        let header = SegmentHeader::new(&*self.disk, number, self.config.segment_bytes, None);
        header.install(&*self.disk, &self.config.identity, |_| Ok(()))?;
        let spare = Segment { header, file: self.disk.open(&segment_path(number), Access::Write)? };
        self.state.lock().spare = Some(spare.clone());
        Ok(spare)
    }

    /// Notes that the log is durable up to `end`.
    pub(crate) fn advance(&self, end: Position) {
        let mut state = self.state.lock();
        if let Some(entered) = state.spare.take_if(|spare| spare.header.number == end.segment) {
            state.current_bytes = entered.header.len;
        }
        state.end = end;
    }
}
