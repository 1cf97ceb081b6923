-- Put this in ~/.config/nvim/plugin/p3.lua.
vim.api.nvim_create_autocmd({ "BufRead", "BufNewFile" }, {
  pattern = { "*.p3", "*.ppp" },
  command = "set filetype=p3",
})

local client
vim.api.nvim_create_autocmd("FileType", {
  pattern = "p3",
  callback = function(event)
    local config = { name = "p3", cmd = { "p3ctl", "lsp" } }
    vim.bo[event.buf].commentstring = "// %s"
    vim.bo[event.buf].omnifunc = "v:lua.vim.lsp.omnifunc"
    if vim.lsp.start then
      vim.lsp.start(config)
    else -- Neovim 0.7
      client = client or vim.lsp.start_client(config)
      vim.lsp.buf_attach_client(event.buf, client)
    end
  end,
})
