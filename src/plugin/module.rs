//! Making a component of a core module, so that a plain compiler is all that an author needs.

use std::borrow::Cow;
use std::collections::BTreeMap;

use anyhow::{Context, bail};
use wasm_encoder::{
    CodeSection, ExportKind, ExportSection, Function, FunctionSection, ImportSection, MemArg,
    MemoryType, Module, TypeSection,
};
use wasmparser::{FuncType, Parser, Payload, TypeRef};
use wit_component::{ComponentEncoder, StringEncoding};

use super::WIT;
use super::sandbox::{NOT_A_STRATEGY, unknown_import};

const PREVIEW_1: &str = "wasi_snapshot_preview1";

pub fn as_component(wasm: &[u8]) -> Result<Cow<'_, [u8]>, String> {
    if Parser::is_component(wasm) {
        Ok(wasm.into())
    } else if Parser::is_core_wasm(wasm) {
        wrap(wasm).map(Cow::from).map_err(|error| format!("{error:#}"))
    } else {
        Err("this is not a WebAssembly file".to_owned())
    }
}

fn wrap(wasm: &[u8]) -> anyhow::Result<Vec<u8>> {
    let survey = Survey::of(wasm).context("the file is damaged or cut short")?;
    if let Some(name) = survey.unknown_import {
        bail!(unknown_import(&name));
    }
    if !survey.exports_strategy {
        bail!(NOT_A_STRATEGY);
    }
    let mut wasm = wasm.to_vec();
    if !survey.describes_itself {
        let mut resolve = wit_parser::Resolve::default();
        let package = resolve.push_str("strategy.wit", WIT)?;
        let world = resolve.select_world(&[package], None)?;
        wit_component::embed_component_metadata(&mut wasm, &resolve, world, StringEncoding::UTF8)?;
    }
    let mut encoder = ComponentEncoder::default().module(&wasm)?;
    if !survey.wasi.is_empty() {
        encoder = encoder.adapter(PREVIEW_1, &empty_wasi(&survey.wasi)?)?;
    }
    encoder.validate(true).encode()
}

#[derive(Default)]
struct Survey<'a> {
    /// Whether a bindings generator has left the interface's types in the module.
    describes_itself: bool,
    exports_strategy: bool,
    wasi: BTreeMap<&'a str, FuncType>,
    unknown_import: Option<String>,
}

impl<'a> Survey<'a> {
    fn of(wasm: &'a [u8]) -> anyhow::Result<Self> {
        let (mut survey, mut types) = (Self::default(), Vec::new());
        for payload in Parser::new(0).parse_all(wasm) {
            match payload? {
                Payload::TypeSection(section) => {
                    types = section.into_iter_err_on_gc_types().collect::<Result<_, _>>()?;
                }
                Payload::ImportSection(section) => {
                    for import in section.into_imports() {
                        survey.note(import?, &types)?;
                    }
                }
                Payload::ExportSection(section) => {
                    for export in section {
                        survey.exports_strategy |= export?.name.starts_with("wattloop:plugin/");
                    }
                }
                Payload::CustomSection(section) => {
                    survey.describes_itself |= section.name().starts_with("component-type");
                }
                _ => {}
            }
        }
        Ok(survey)
    }

    fn note(&mut self, import: wasmparser::Import<'a>, types: &[FuncType]) -> anyhow::Result<()> {
        match (import.module, import.ty) {
            (PREVIEW_1, TypeRef::Func(index)) => {
                let signature = types.get(index as usize).context("no such type")?;
                self.wasi.insert(import.name, signature.clone());
            }
            (module, _)
                if module.starts_with("wattloop:plugin/") || module.starts_with("wasi:") => {}
            (module, _) => self.unknown_import = Some(format!("{module}.{}", import.name)),
        }
        Ok(())
    }
}

/// A module that answers these WASI calls as a system with nothing in it would.
fn empty_wasi(calls: &BTreeMap<&str, FuncType>) -> anyhow::Result<Vec<u8>> {
    let (mut types, mut functions) = (TypeSection::new(), FunctionSection::new());
    let (mut exports, mut code) = (ExportSection::new(), CodeSection::new());
    for (index, (name, signature)) in (0..).zip(calls) {
        types.ty().func_type(&signature.clone().try_into()?);
        functions.function(index);
        exports.export(name, ExportKind::Func, index);
        code.function(&empty_answer(name));
    }
    let memory = MemoryType {
        minimum: 0,
        maximum: None,
        memory64: false,
        shared: false,
        page_size_log2: None,
    };
    let mut imports = ImportSection::new();
    imports.import("env", "memory", memory);
    let mut module = Module::new();
    module.section(&types).section(&imports).section(&functions).section(&exports).section(&code);
    Ok(module.finish())
}

fn empty_answer(name: &str) -> Function {
    const BAD_DESCRIPTOR: i32 = 8;
    let at = MemArg { offset: 0, align: 0, memory_index: 0 };
    let mut function = Function::new([]);
    let mut code = function.instructions();
    match name {
        "args_sizes_get" | "environ_sizes_get" => {
            code.local_get(0).i32_const(0).i32_store(at);
            code.local_get(1).i32_const(0).i32_store(at).i32_const(0)
        }
        "clock_time_get" => code.local_get(2).i64_const(0).i64_store(at).i32_const(0),
        "random_get" => code.local_get(0).i32_const(0).local_get(1).memory_fill(0).i32_const(0),
        "args_get" | "environ_get" => code.i32_const(0),
        "proc_exit" => code.unreachable(),
        _ => code.i32_const(BAD_DESCRIPTOR),
    }
    .end();
    function
}
