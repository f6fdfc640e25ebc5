//! Commands that are the same for every type of collection.

use super::Context;
use crate::keyspace::{Collection, DataType};
use crate::protocol::{Args, Outcome};

/// `HLEN` and `ZCARD`.
pub async fn len<T: DataType>(cx: &mut Context, args: Args<'_>) -> Outcome {
    cx.out.count(Collection::<T>::open(&mut cx.view, &args[1]).await?.len());
    Ok(())
}

/// `HDEL` and `ZREM`.
pub async fn remove<T: DataType>(cx: &mut Context, args: Args<'_>) -> Outcome {
    let view = &mut cx.view;
    let (mut collection, mut removed) = (Collection::<T>::open(view, &args[1]).await?, 0);
    for name in args.from(2) {
        if let Some(old) = collection.get_bytes(view, name).await? {
            collection.change(view, name, Some(&old), None)?;
            removed += 1;
        }
    }
    cx.out.count(removed);
    collection.save(view).await
}
