//! Reading a range of keys a page at a time, within a bound on rows and a bound on memory.

use super::{KeyRange, Page, PageRequest, Reserve, Result, Row, Summary};
use crate::api::Scan;

/// Fills a page from the scan that `open` makes of the requested range.
pub async fn read_page(
    open: impl FnOnce(KeyRange) -> Scan,
    PageRequest { range, is_reverse, rows_max, with_values }: PageRequest,
    mut reserve: impl Reserve,
) -> Result<Page> {
    let (scan, mut page) = (open(range), Page::default());
    let Scan { bucket, mut scanner } = if is_reverse { scan.reverse() } else { scan }.limit(rows_max);
    let deadline = bucket.deadline();
    let store = bucket.store(&deadline);
    while let Some((key, summary)) = scanner.next_summary(store).await? {
        if reserve(Row::memory_bytes(key, summary, with_values)).is_err() {
            page.is_cut_short = true;
            break;
        }
        let key = key.to_vec();
        if !with_values {
            page.rows.push(Row { key, summary, value: Vec::new() });
            continue;
        }
        let Ok(item) = scanner.load_summarized(store, summary, &mut reserve).await? else {
            page.is_cut_short = true;
            break;
        };
        page.rows.extend(item.map(|item| Row { key, summary: Summary::of(&item), value: item.value }));
    }
    Ok(page)
}
