//! The bus stage.
