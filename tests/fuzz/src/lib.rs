//! What the fuzz targets share. Raw bytes seldom pass a checksum or name an inode that exists, so
//! each target first builds something valid from its input, and then damages that.

mod catalogs;
mod input;

pub use catalogs::{checkpoint_of, draw_record, empty_catalog, load};
pub use input::Input;
