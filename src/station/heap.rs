//! Giving freed memory back to the system, which glibc does not do between blocks still in use.

#[cfg(target_env = "gnu")]
#[allow(unsafe_code, reason = "the call takes no pointer, and no crate that we use wraps it")]
unsafe extern "C" {
    safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
}

pub(super) fn trim() {
    #[cfg(target_env = "gnu")]
    malloc_trim(0);
}
