//! The values of a run. Each starts with a unique id and is kept in full, so that a read identifies the write that
//! it saw and any wrong byte is noticed.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use farleaf_layout::Geometry;

use crate::Plan;
use crate::world::random::{chance, index, pick};
use crate::world::recorder::require;

#[derive(Clone)]
pub struct Value {
    pub id: u64,
    pub bytes: Rc<[u8]>,
    /// The balance of an account that holds this value.
    pub amount: i64,
}

pub struct Values {
    geometry: Geometry,
    pub large_probability: Cell<f32>,
    /// Every value made so far, by id. The first is the empty value.
    by_id: RefCell<Vec<Value>>,
}

impl Values {
    pub fn new(plan: &Plan) -> Self {
        let by_id = vec![Value { id: 0, bytes: [].into(), amount: 0 }].into();
        Self { geometry: plan.settings.geometry, large_probability: plan.large_values.into(), by_id }
    }

    pub fn fresh(&self) -> Value {
        if chance(0.01) { self.by_id.borrow()[0].clone() } else { self.with_amount(0) }
    }

    pub fn with_amount(&self, amount: i64) -> Value {
        let Geometry { inline_bytes_max: inline, value_bytes_max, .. } = self.geometry;
        let len = match chance(self.large_probability.get()) {
            true => pick(&[inline + 1, index(inline + 1..=value_bytes_max.min(20 * inline))]),
            false => pick(&[4, 12, inline / 3, inline / 3, index(4..=inline), inline]),
        };
        let mut by_id = self.by_id.borrow_mut();
        let (id, mut bytes) = (by_id.len() as u64, vec![0; len]);
        fastrand::Rng::with_seed(id).fill(&mut bytes);
        bytes[..4].copy_from_slice(&(id as u32).to_le_bytes());
        by_id.push(Value { id, bytes: bytes.into(), amount });
        by_id[id as usize].clone()
    }

    /// The value with these bytes. Fails the run if there is none.
    pub fn identify(&self, bytes: &[u8]) -> Value {
        let (by_id, id) = (self.by_id.borrow(), bytes.first_chunk().map_or(0, |id| u32::from_le_bytes(*id)));
        let value = by_id.get(id as usize).unwrap_or(&by_id[0]);
        require!(
            *value.bytes == *bytes,
            "read wrong bytes, which start like #{id}: {}",
            bytes.escape_ascii()
        );
        value.clone()
    }
}
