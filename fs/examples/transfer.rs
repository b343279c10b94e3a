//! Four threads move money between two accounts, and no view ever sees any of it missing.
//!
//! `cargo run -p keelfs-fs --example transfer`

use keelfs_fs::{ErrorKind, Result, Store};

fn balance(bytes: Option<Vec<u8>>) -> i64 {
    bytes.and_then(|bytes| bytes.try_into().ok()).map_or(0, i64::from_le_bytes)
}

fn transfer(store: &Store, from: &str, to: &str, amount: i64) -> Result<()> {
    loop {
        let mut transaction = store.transaction();
        let (payer, payee) = (balance(transaction.get(from)?), balance(transaction.get(to)?));
        transaction.put(from, (payer - amount).to_le_bytes())?;
        transaction.put(to, (payee + amount).to_le_bytes())?;
        match transaction.commit() {
            Err(error) if error.kind() == ErrorKind::Conflict => continue,
            outcome => return outcome,
        }
    }
}

fn work(store: &Store) -> Result<()> {
    for _ in 0..10 {
        transfer(store, "accounts/current", "accounts/savings", 5)?;
        let view = store.read_view();
        let total = balance(view.get("accounts/current")?) + balance(view.get("accounts/savings")?);
        assert_eq!(total, 1000);
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let store = Store::open(&folder)?;
    store.put("accounts/current", 1000_i64.to_le_bytes())?;
    std::thread::scope(|scope| {
        let workers = [(); 4].map(|()| scope.spawn(|| work(&store)));
        workers.into_iter().try_for_each(|worker| worker.join().expect("a worker panicked"))
    })?;
    store.close()?;

    let store = Store::open(&folder)?;
    for entry in store.list("accounts/") {
        println!("{}: {}", entry.key.escape_ascii(), balance(store.get(&entry.key)?));
    }
    assert_eq!(balance(store.get("accounts/savings")?), 200);
    Ok(())
}

#[test]
fn no_money_goes_missing() {
    main().unwrap();
}
