//! Four threads move money between accounts, and every snapshot shows the same total.
//!
//! Start `farleaf dev --dir data`, then `cargo run --example transfer`.

use farleaf::{Client, KeyRange, Options};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const ACCOUNTS: u64 = 10;
const OPENING_BALANCE: u64 = 1000;

fn account(number: u64) -> String {
    format!("transfer/{}", number % ACCOUNTS)
}

fn balance(value: Option<Vec<u8>>) -> Result<u64> {
    Ok(String::from_utf8(value.ok_or("there is no such account")?)?.parse()?)
}

/// Changes both accounts or neither. After a conflict the closure runs again.
fn transfer(client: &Client, from: &str, to: &str, amount: u64) -> Result<()> {
    client.try_transact(|transaction| {
        let left = balance(transaction.get(client, from)?)?.checked_sub(amount).ok_or("too little money")?;
        transaction.put(client, from, left.to_string())?;
        let received = balance(transaction.get(client, to)?)? + amount;
        Ok(transaction.put(client, to, received.to_string())?)
    })
}

fn total(client: &Client) -> Result<u64> {
    client.snapshot()?.range(client, KeyRange::prefix("transfer/")).map(|pair| balance(Some(pair?.1))).sum()
}

fn main() -> Result<()> {
    let address = std::env::var("FARLEAF_COORDINATOR");
    let client = Client::connect(address.as_deref().unwrap_or(Options::DEFAULT_COORDINATOR))?;
    client.transact(|batch| {
        (0..ACCOUNTS).try_for_each(|number| batch.put(&client, account(number), OPENING_BALANCE.to_string()))
    })?;

    let tellers = [1, 2, 3, 4].map(|step| {
        let client = client.clone();
        std::thread::spawn(move || {
            (0..25).try_for_each(|from| transfer(&client, &account(from), &account(from + step), 7))
        })
    });
    for teller in tellers {
        assert_eq!(total(&client)?, ACCOUNTS * OPENING_BALANCE);
        teller.join().expect("a teller does not panic")?;
    }
    println!("after 100 transfers the total is still {}", total(&client)?);
    Ok(client.close()?)
}
