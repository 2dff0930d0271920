//! WASI that grants nothing, for language runtimes that import it whether they need it or not.
//!
//! Each call gets the emptiest answer that its type allows: no files, sockets or environment,
//! clocks at 0, and zeros for random bytes. What a plugin prints goes to its rate-limited log.

use wasmtime::component::types::{ComponentInstance, ComponentItem, Type};
use wasmtime::component::{Linker, Resource, ResourceType, Val};
use wasmtime::{Result, StoreContextMut, bail};

use super::context::Context;

/// These calls pass their values one by one, which is slow: this is the cost of each, in fuel.
const FUEL_A_VALUE: usize = 50;
const MAX_BYTES_A_CALL: u64 = 4096;

pub fn define(linker: &mut Linker<Context>, name: &str, items: &ComponentInstance) -> Result<()> {
    let engine = linker.engine().clone();
    let mut instance = linker.instance(name)?;
    for (function, item) in items.exports(&engine) {
        match item.ty {
            ComponentItem::Resource(_) => {
                instance.resource(function, ResourceType::host::<()>(), |_, _| Ok(()))?;
            }
            ComponentItem::ComponentFunc(_) => {
                let name = function.to_owned();
                instance.func_new(function, move |mut store, signature, arguments, results| {
                    let answer = call(&mut store, &name, arguments)?;
                    if let (Some(result), Some(ty)) =
                        (results.first_mut(), signature.results().next())
                    {
                        *result = answer.map_or_else(|| nothing(&mut store, &ty), Ok)?;
                    }
                    Ok(())
                })?;
            }
            _ => {}
        }
    }
    Ok(())
}

/// The few calls whose answer must be more than nothing for a runtime to work.
fn call(
    store: &mut StoreContextMut<Context>,
    name: &str,
    arguments: &[Val],
) -> Result<Option<Val>> {
    for argument in arguments {
        release(store, argument)?;
    }
    let context = store.data_mut();
    context.charge(20 * FUEL_A_VALUE)?;
    let done = |value: Option<Val>| Some(Val::Result(Ok(value.map(Box::new))));
    Ok(match (name.strip_prefix("[method]output-stream.").unwrap_or(name), arguments) {
        ("exit" | "exit-with-code", _) => bail!("it tried to exit"),
        ("check-write", _) => done(Some(Val::U64(MAX_BYTES_A_CALL))),
        ("flush" | "blocking-flush", _) => done(None),
        ("write" | "blocking-write-and-flush", [_, Val::List(bytes)]) => {
            let byte = |value: &Val| if let Val::U8(byte) = value { Some(*byte) } else { None };
            context.print(bytes.iter().filter_map(byte));
            done(None)
        }
        ("get-random-bytes" | "get-insecure-random-bytes", [Val::U64(length)]) => {
            let length = MAX_BYTES_A_CALL.min(*length) as usize;
            context.charge(length * FUEL_A_VALUE)?;
            Some(Val::List(vec![Val::U8(0); length]))
        }
        _ => None,
    })
}

/// Pays for an argument, and gives back the handles in it, as wasmtime requires.
fn release(store: &mut StoreContextMut<Context>, argument: &Val) -> Result<()> {
    store.data_mut().charge(FUEL_A_VALUE)?;
    match argument {
        Val::Resource(handle) => handle.resource_drop(store),
        Val::List(items) => items.iter().try_for_each(|item| release(store, item)),
        Val::String(text) => store.data_mut().charge(text.len()),
        _ => Ok(()),
    }
}

/// Zero, empty or absent, and an error wherever a call can fail.
fn nothing(store: &mut StoreContextMut<Context>, ty: &Type) -> Result<Val> {
    let mut payload = |ty: Option<Type>| ty.map(|ty| nothing(store, &ty).map(Box::new)).transpose();
    Ok(match ty {
        Type::Bool => Val::Bool(false),
        Type::U8 => Val::U8(0),
        Type::U16 => Val::U16(0),
        Type::U32 => Val::U32(0),
        Type::U64 => Val::U64(0),
        Type::S64 => Val::S64(0),
        Type::String => Val::String(String::new()),
        Type::List(_) => Val::List(Vec::new()),
        Type::Option(_) => Val::Option(None),
        Type::Result(result) => Val::Result(Err(payload(result.err())?)),
        // The last case of a stream's error is `closed`, which carries nothing.
        Type::Variant(variant) if let Some(case) = variant.cases().last() => {
            Val::Variant(case.name.to_owned(), payload(case.ty)?)
        }
        Type::Enum(cases) if let Some(name) = cases.names().next() => Val::Enum(name.to_owned()),
        Type::Tuple(tuple) => {
            Val::Tuple(tuple.types().map(|ty| nothing(store, &ty)).collect::<Result<_>>()?)
        }
        Type::Record(record) => {
            let fields = record.fields();
            let fields =
                fields.map(|field| Ok((field.name.to_owned(), nothing(store, &field.ty)?)));
            Val::Record(fields.collect::<Result<_>>()?)
        }
        Type::Own(_) => Val::Resource(Resource::<()>::new_own(0).try_into_resource_any(store)?),
        _ => bail!("it made a WASI call that plugins cannot use"),
    })
}
