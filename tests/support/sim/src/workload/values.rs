//! Values. Each starts with a number of its own, and is kept, so that any wrong byte is noticed.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use farleaf_layout::Geometry;

use crate::Plan;
use crate::world::dice::{chance, index, pick};
use crate::world::notes::require;

#[derive(Clone)]
pub struct Value {
    pub id: u64,
    pub bytes: Rc<[u8]>,
    /// What an account with this value holds.
    pub amount: i64,
}

pub struct Values {
    geometry: Geometry,
    pub large_odds: Cell<f32>,
    /// By id. The first is the empty value.
    made: RefCell<Vec<Value>>,
}

impl Values {
    pub fn new(plan: &Plan) -> Self {
        let made = vec![Value { id: 0, bytes: [].into(), amount: 0 }].into();
        Self { geometry: plan.settings.geometry, large_odds: plan.large_values.into(), made }
    }

    pub fn fresh(&self) -> Value {
        if chance(0.01) { self.made.borrow()[0].clone() } else { self.with_amount(0) }
    }

    pub fn with_amount(&self, amount: i64) -> Value {
        let Geometry { inline_bytes_max: inline, value_bytes_max, .. } = self.geometry;
        let len = match chance(self.large_odds.get()) {
            true => pick(&[inline + 1, index(inline + 1..=value_bytes_max.min(20 * inline))]),
            false => pick(&[4, 12, inline / 3, inline / 3, index(4..=inline), inline]),
        };
        let mut made = self.made.borrow_mut();
        let (id, mut bytes) = (made.len() as u64, vec![0; len]);
        fastrand::Rng::with_seed(id).fill(&mut bytes);
        bytes[..4].copy_from_slice(&(id as u32).to_le_bytes());
        made.push(Value { id, bytes: bytes.into(), amount });
        made[id as usize].clone()
    }

    /// Fails the run if nobody made these bytes.
    pub fn recognise(&self, bytes: &[u8]) -> Value {
        let (made, id) = (self.made.borrow(), bytes.first_chunk().map_or(0, |id| u32::from_le_bytes(*id)));
        let value = made.get(id as usize).unwrap_or(&made[0]);
        require!(
            *value.bytes == *bytes,
            "read wrong bytes, which start like #{id}: {}",
            bytes.escape_ascii()
        );
        value.clone()
    }
}
