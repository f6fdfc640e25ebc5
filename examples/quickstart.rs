//! Stores two keys and reads them back.

use farleaf::{Client, Options};

fn main() -> farleaf::Result<()> {
    let address = std::env::var("FARLEAF_COORDINATOR");
    let client = Client::connect(address.as_deref().unwrap_or(Options::DEFAULT_COORDINATOR))?;

    client.put("fruit/pear", "green")?;
    client.put("fruit/plum", "blue")?;
    assert_eq!(client.get("fruit/pear")?, Some(b"green".to_vec()));

    for pair in client.prefix("fruit/") {
        let (key, value) = pair?;
        println!("{} is {}", key.escape_ascii(), value.escape_ascii());
    }
    client.close()
}
