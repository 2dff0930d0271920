//! Letting go of the code that only start-up needs: the parsers, the plugin loader and the
//! relocation tables. The kernel maps back, from its cache, whatever is used again.

use rustix::mm::{Advice, madvise};

#[expect(unsafe_code, reason = "madvise can discard content, so the caller vouches for the range")]
pub fn unmap_start_up_code() {
    let (Ok(maps), Ok(own)) = (std::fs::read_to_string("/proc/self/maps"), std::env::current_exe())
    else {
        return;
    };
    let own = own.to_string_lossy();
    for (start, end) in maps.lines().filter(|line| line.ends_with(&*own)).filter_map(pristine_range)
    {
        // SAFETY: these pages are private, read-only and never relocated, so they equal the file,
        // and dropping them changes no content.
        unsafe { madvise(start as *mut _, end - start, Advice::LinuxDontNeed) }.ok();
    }
}

/// Code, or the first segment of constants. Later read-only segments hold relocated pointers.
fn pristine_range(line: &str) -> Option<(usize, usize)> {
    let mut columns = line.split_whitespace();
    let (range, access, offset) = (columns.next()?, columns.next()?, columns.next()?);
    let (start, end) = range.split_once('-')?;
    let is_pristine =
        access == "r-xp" || (access == "r--p" && offset.bytes().all(|digit| digit == b'0'));
    is_pristine
        .then_some((usize::from_str_radix(start, 16).ok()?, usize::from_str_radix(end, 16).ok()?))
}
