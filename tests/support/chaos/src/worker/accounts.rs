//! Accounts whose total no transfer and no crash may change.

use farleaf::{Bucket, Client, Result};
use fastrand::Rng;

use super::retry_until_success;
use crate::Outcome;

pub const BUCKET: &str = "accounts";
const ACCOUNTS: usize = 48;
const OPENING_BALANCE: i64 = 1000;

fn name(account: usize) -> String {
    format!("account-{account:02}")
}

fn balance(bytes: &[u8]) -> i64 {
    i64::from_le_bytes(bytes.try_into().expect("a balance has 8 bytes"))
}

pub fn open(client: &Client) -> Outcome {
    let accounts = retry_until_success(|| client.bucket(BUCKET).or_else(|_| client.create_bucket(BUCKET)))?;
    let pairs: Vec<_> = (0..ACCOUNTS).map(|account| (name(account), OPENING_BALANCE.to_le_bytes())).collect();
    retry_until_success(|| accounts.put_many(&pairs))?;
    retry_until_success(|| client.flush())
}

pub fn transfer(client: &Client, accounts: &Bucket, random: &mut Rng) -> Result<()> {
    let (from, amount) = (random.usize(..ACCOUNTS), random.i64(1..100));
    let to = (from + random.usize(1..ACCOUNTS)) % ACCOUNTS;
    client.transact(|transaction| {
        [(from, -amount), (to, amount)].into_iter().try_for_each(|(account, change)| {
            let old = balance(&transaction.get(accounts, name(account))?.expect("accounts are never closed"));
            transaction.put(accounts, name(account), (old + change).to_le_bytes())
        })
    })
}

/// Every balance, from a snapshot.
pub fn balances(client: &Client, accounts: &Bucket) -> Result<Vec<i64>> {
    client.snapshot()?.range(accounts, ..).map(|pair| Ok(balance(&pair?.1))).collect()
}

pub fn expect_total(balances: &[i64]) -> Outcome {
    let (found, expected) =
        ((balances.len(), balances.iter().sum()), (ACCOUNTS, ACCOUNTS as i64 * OPENING_BALANCE));
    if found == expected {
        Ok(())
    } else {
        Err(format!("a snapshot has (accounts, total) = {found:?}, not {expected:?}: {balances:?}").into())
    }
}
